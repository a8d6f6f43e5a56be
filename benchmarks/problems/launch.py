"""The ascent of a Delta III to a transfer orbit (Benson), in SI units."""

import jax.numpy as jnp
import numpy as np

from jaxctl import Free, Phase, PhasedProblem

GRAVITY, RADIUS, SPIN = 3.986012e14, 6378145.0, np.array([0, 0, 7.29211585e-5])
_LATITUDE = np.radians(28.5)
_PAD = RADIUS * np.array([np.cos(_LATITUDE), 0, np.sin(_LATITUDE)])
_SOLID, _FIRST = 17010 / 75.2, 95550 / 261


def _target():
    """The orbit's angular momentum and eccentricity, as vectors."""
    axis, eccentricity = 24361140, 0.7308
    tilt, node, perigee = np.radians([28.5, 269.8, 130.5])
    normal = np.array([np.sin(tilt) * np.sin(node), -np.sin(tilt) * np.cos(node), np.cos(tilt)])
    ascending = np.array([np.cos(node), np.sin(node), 0])
    towards = np.cos(perigee) * ascending + np.sin(perigee) * np.cross(normal, ascending)
    return np.sqrt(GRAVITY * axis * (1 - eccentricity**2)) * normal, eccentricity * towards


def _stage(duration, thrust, flow, dropped=None):
    def rates(t, x, u, args):
        distance, wind = jnp.linalg.norm(x["r"]), x["v"] - jnp.cross(SPIN, x["r"])
        density = 1.225 * jnp.exp((RADIUS - distance) / 7200)
        drag = -0.5 * density * 0.5 * 4 * np.pi * jnp.linalg.norm(wind) * wind
        force = thrust * u["aim"] + drag
        return {"r": x["v"], "v": force / x["m"] - GRAVITY * x["r"] / distance**3, "m": -flow}

    return Phase(
        rates,
        duration,
        {"aim": (-np.ones(3), np.ones(3))},
        # Fuel burns whatever the thrust, so the optimum uses all of it, and `aim` has length 1.
        path_ineq=lambda t, x, u, args: jnp.array(
            [u["aim"] @ u["aim"] - 1, RADIUS - jnp.linalg.norm(x["r"])]
        ),
        jump=dropped and (lambda t, x, args: x | {"m": x["m"] - dropped}),
    )


def _missed_orbit(t, x, args):
    """Five conditions: the eccentricity is normal to the momentum of its own accord."""
    momentum, eccentricity = _target()
    own = jnp.cross(x["r"], x["v"])
    towards = jnp.cross(x["v"], own) / GRAVITY - x["r"] / jnp.linalg.norm(x["r"])
    return jnp.append((own - momentum) / np.linalg.norm(momentum), (towards - eccentricity)[:2])


delta_iii = PhasedProblem(
    [
        _stage(75.2, 4854100, 6 * _SOLID + _FIRST, 13680),
        _stage(75.2, 2968600, 3 * _SOLID + _FIRST, 6840),
        _stage(110.6, 1083100, _FIRST, 8830),
        _stage(Free(1, 700), 110094, 16820 / 700),
    ],
    {"r": _PAD, "v": np.cross(SPIN, _PAD), "m": 301454.0},
    terminal_cost=lambda t, x, args: -x["m"],
    terminal_eq=_missed_orbit,
)
