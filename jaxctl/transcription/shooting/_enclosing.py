"""Multiple shooting that holds its path constraints between the samples too.

On a part of length h, a constraint c(t) is close to the cubic with its values and slopes at both
ends. That cubic lies below the highest of its Bernstein coefficients

    c_0,    c_0 + h c_0' / 3,    c_1 - h c_1' / 3,    c_1,

so those are the rows. An inner sample lies between its two neighbours, and needs no row. Unlike the
peak itself, the rows are smooth even where the state rides a limit. They keep at most
h^2 |c''| / 18 too far from it. See Cargo and Shisha, "The Bernstein form of a polynomial", 1966.

Both inner rows are points on tangents, and a concave c lies below its tangents. So any two reaches
that add up to h / 2 bound a parabola, and two of h / 2 bound a corner.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._support._arrays import Scalar, Vector, finite_or
from ...integration._flow import Flow
from ...model._dynamic import DynamicModel
from ...model._interval import ControlInterval
from ...model._timeline import time_resolution
from .._trajectory import Trajectory
from ..staged._layout import StagedLayout
from ..staged._records import Stage
from ._program import MultipleShooting

Rows = Float[Array, "2*parts+2 rows"]


class Enclosing(MultipleShooting):
    """A stiff transient keeps its first slope only for the time `1 / fastest_rate`."""

    fastest_rate: Scalar

    @classmethod
    def of(
        cls, program: MultipleShooting, intervals: ControlInterval, near: Trajectory
    ) -> "Enclosing":
        """The same program, for trajectories that are as stiff as one `near` them."""
        fields = {field.name: getattr(program, field.name) for field in dataclasses.fields(program)}
        rates = jax.vmap(program.flow.fastest_rate, (0, 0, None))(
            near.states[:-1], intervals, near.free
        )
        own = cls(**fields, fastest_rate=jax.lax.stop_gradient(jnp.max(finite_or(rates, 0.0))))
        return dataclasses.replace(own, scales=own.output_scales())

    @property
    def layout(self) -> StagedLayout:
        layout = super().layout
        rows = (2 * self.flow.parts + 2) * self.sizes.path.size
        return layout._replace(stage=layout.stage.with_path(rows))

    def durations(self, intervals: ControlInterval) -> Float[Array, "stages 2*parts+2"]:
        """The time that each row stands for, in an integral over the horizon."""
        lengths = intervals.width[:, None] * jnp.diff(jax.vmap(self.flow.positions)(intervals))
        # Each of a part's coefficients has a quarter of it. An inner sample's neighbours share its.
        padded = jnp.pad(lengths, ((0, 0), (1, 1)))
        halves = jnp.repeat((padded[:, :-1] + padded[:, 1:]) / 8, 2, axis=1)
        ends = jnp.stack([lengths[:, 0], lengths[:, -1]], axis=1) / 8
        halves = halves.at[:, [0, -1]].add(ends).at[:, [1, -2]].add(-ends)
        return halves + jnp.repeat(padded, 2, axis=1)[:, 1:-1] / 4

    def _path(
        self, flow: Flow, states: Array, interval: ControlInterval, free: Vector, stage: Stage
    ) -> Rows:
        model, edges = flow.model, flow.positions(interval)
        instant, end = flow.instants(interval, free), interval.start + interval.width
        near = jax.lax.stop_gradient(time_resolution(interval.start, end))

        def tangent(position: Scalar, x: Vector) -> tuple[Vector, Vector]:
            now = instant(position, x)
            # The dynamics may jump on a knot, and the slope is the one on this side of it.
            inward = jnp.clip(now.t, interval.start + near, end - near) - now.t
            rates = model.rates(now._replace(t=now.t + jax.lax.stop_gradient(inward)))[0]
            return jax.jvp(
                lambda t, x: model.path(now._replace(t=t, x=x)), (now.t, x), (jnp.ones(()), rates)
            )

        values, slopes = jax.vmap(tangent)(edges, states)
        slopes, lengths = finite_or(slopes, 0.0), interval.width * jnp.diff(edges)[:, None]
        reach = lengths * np.where(_may_have_corners(model), 1 / 2, 1 / 3)
        forward = reach / jnp.maximum(1.0, reach * self.fastest_rate)
        backward = jnp.maximum(reach, (lengths - forward) / 2)
        inner = jnp.stack([values[:-1] + forward * slopes[:-1], values[1:] - backward * slopes[1:]])
        first = jnp.where(jnp.isfinite(stage.margins[0]), values[0], -self.sizes.path)
        rows = [first[None], inner.swapaxes(0, 1).reshape(-1, first.size), values[-1:]]
        return jnp.concatenate(rows) / self.sizes.path


def _may_have_corners(model: DynamicModel) -> Any:
    """For each path row, whether its slope may jump within a part."""
    regime = model.regimes[0]
    stated = [f.counts.watched > f.counts.timed for f in regime.path_ineq for _ in f.labels]
    is_kinked = np.pad(np.array(stated, bool), (0, len(model.path_rows) - len(stated)))
    return is_kinked | bool(regime.dynamics.counts.events)
