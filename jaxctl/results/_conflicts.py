"""The limits that cannot all hold, and how far each would have to move.

At a point of least infeasibility `V`, the multipliers give its sensitivity to each limit `b`:

    pressure = -(dV/db) / V,    move = 1 / |pressure|,    share = |pressure| * scale.

So `move` would remove all the infeasibility, to first order, and `share` ranks the limits.
"""

import dataclasses
import re
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from ..problems._arguments import Structure
from ._text import printable

# A limit whose share in the conflict is below this much of the greatest is the barrier's noise.
_LEAST_SHARE = 2e-3
# The message leads with the limits whose shares are at least this much of the greatest, or that
# would have to move by no more than their scales.
_LEADING_SHARE = 0.1
# The most limits in each list of the message.
_MOST_NAMED = 6


class Limit(NamedTuple):
    """One limit in a conflict.

    `lower` and `upper` are its present values, on the sides where it has to move. Both are None for
    a function of the user's.
    """

    label: str
    subject: str
    move: float
    share: float
    lower: float | None
    upper: float | None

    def as_stated(self) -> str:
        if self.lower is None:
            return self.label if self.upper is None else f"{self.subject} <= {self.upper:.6g}"
        if self.upper is None:
            return f"{self.subject} >= {self.lower:.6g}"
        return f"{self.lower:.6g} <= {self.subject} <= {self.upper:.6g}"

    def as_moved(self) -> str:
        if self.lower is None and self.upper is None:
            return f"a miss of about {self.move:.3g} in {self.label}"
        lower, upper = (
            None if value is None else _moved(value, sign * self.move)
            for sign, value in ((-1, self.lower), (1, self.upper))
        )
        if lower is not None and upper is not None:
            return f"{self.subject} from about {lower} to {upper}"
        return f"{self.subject} {'down' if upper is None else 'up'} to about {upper or lower}"


def _moved(value: float, move: float) -> str:
    """`value + move` as text, with enough digits to show about three digits of the move."""
    digits = 3 + np.log10(max(abs(value), abs(move)) / abs(move))
    return np.format_float_positional(value + move, round(min(digits, 12)), False, False, "-")


class Conflicts(eqx.Module):
    """A column for each number that limits the problem. Several may share a label.

    A limit's *pressure* is the share of the infeasibility that raising it by one unit would remove.
    So it is negative for a lower limit, and zero for one that plays no part. A function of the
    user's has NaN as its value. `subjects` name what is limited.
    """

    pressures: Float[Array, "*batch limits"]
    values: Float[Array, "*batch limits"]
    scales: Float[Array, "*batch limits"]
    is_at_start: Bool[Array, "*batch"]
    labels: tuple[str, ...] = eqx.field(static=True)
    subjects: tuple[str, ...] = eqx.field(static=True)

    def named(self, structure: Structure) -> "Conflicts":
        """With each `args#place` replaced by the path to that number in `args`."""
        if structure is None or not any("#" in label for label in self.labels):
            return self
        paths = jax.tree.leaves_with_path(structure.treedef.unflatten(range(len(structure.fixed))))
        names = [
            "args" + "".join(f"[{jax.tree_util.keystr((key,), simple=True)}]" for key in path)
            for path, place in paths
            if structure.fixed[place] is None
        ]
        labels, subjects = (
            tuple(re.sub(r"^args#(\d+)", lambda m: names[int(m[1])], text) for text in texts)
            for texts in (self.labels, self.subjects)
        )
        return dataclasses.replace(self, labels=labels, subjects=subjects)

    def limits(self) -> list[Limit]:
        """The limits in the conflict, the largest share first."""
        pressures, values, scales = map(np.asarray, (self.pressures, self.values, self.scales))
        shares = np.nan_to_num(np.abs(pressures) * scales)
        counts = shares > _LEAST_SHARE * np.max(shares, initial=0.0)
        labels, limits = np.array(self.labels), []
        for label in dict.fromkeys(labels[counts].tolist()):
            own = counts & (labels == label)
            sides = [values[own & (sign * pressures > 0) & ~np.isnan(values)] for sign in (-1, 1)]
            limits.append(
                Limit(
                    label,
                    self.subjects[np.argmax(own)],
                    float(1 / np.sum(np.abs(pressures[own]))),
                    float(np.sum(shares[own])),
                    *(float(side[0]) if side.size else None for side in sides),
                )
            )
        return sorted(limits, key=lambda each: -each.share)

    def __str__(self) -> str:
        limits = self.limits()
        least = min(_LEADING_SHARE * limits[0].share, 1.0)
        leading = [each for each in limits if each.share >= least][:_MOST_NAMED]
        rest = [each.label for each in limits[len(leading) :]]
        leading.sort(key=lambda each: each.lower is None and each.upper is None)
        stated, moved = [each.as_stated() for each in leading], [e.as_moved() for e in leading]
        if self.is_at_start:
            text = (
                f"x0 itself breaks {', '.join(stated)}. Change x0, or allow {' and '.join(moved)}."
            )
        elif len(limits) == 1:
            text = f"{stated[0]} cannot hold. It would take {moved[0]}."
        else:
            text = f"These cannot all hold: {', '.join(stated + _first(rest))}. "
            text += f"It would take {', or '.join(moved)}."
        return printable(text)


def _first(labels: list[str]) -> list[str]:
    if not labels:
        return []
    more = f" and {len(labels) - _MOST_NAMED} more" * (len(labels) > _MOST_NAMED)
    return [f"and less so {', '.join(labels[:_MOST_NAMED])}{more}"]
