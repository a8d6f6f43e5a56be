"""Published fits. Each file of measurements names its source in its first line.

The functions take `xp`, which is NumPy or `jax.numpy`, so that SciPy can fit the same model.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxctl


class Published(NamedTuple):
    """`best` is the least known sum of squares, and `std` NIST's certified values."""

    name: str
    rates: Callable
    start: Callable
    ranges: dict
    best: float
    start_time: float = 0.0
    outputs: Callable = lambda xp, x: x
    noise: Any = None
    std: dict | None = None

    @property
    def path(self):
        return Path(__file__).with_name("measurements") / f"{self.name}.csv"

    def fit(self, **options):
        run = jaxctl.Experiment.from_csv(
            self.path, lambda args: jnp.array(self.start(args)), start_time=self.start_time
        )
        return jaxctl.fit(
            lambda t, x, u, args: jnp.array(self.rates(jnp, t, x, args)),
            run,
            {name: jaxctl.Free(*ends) for name, ends in self.ranges.items()},
            observe=lambda t, x, u, args: self.outputs(jnp, x),
            noise=self.noise,
            **options,
        )


def _pinene(xp, t, x, p):
    pinene, _, alloocimene, _, dimer = x
    to_dipentene, opened = p["k1"] * pinene, p["k2"] * pinene
    closed, paired = p["k3"] * alloocimene, p["k4"] * alloocimene - p["k5"] * dimer
    return [-to_dipentene - opened, to_dipentene, opened - closed - paired, closed, paired]


def _gas_oil(xp, t, x, p):
    square = x[0] ** 2
    return [-(p["k1"] + p["k3"]) * square, p["k1"] * square - p["k2"] * x[1]]


def _lynx_hare(xp, t, x, p):
    hares, lynx = x
    return [(p["birth"] - p["predation"] * lynx) * hares, (p["growth"] * hares - p["death"]) * lynx]


def _boehm(xp, t, x, p):
    """STAT5A and B, their three dimers in the cytoplasm, and those dimers in the nucleus."""
    a, b, aa, ab, bb, inner_aa, inner_ab, inner_bb = x
    rate, volumes = p["phos"] * 1.25e-7 * xp.exp(-p["epo_decay"] * t), 1.4 / 0.45
    made = rate * a * a, rate * a * b, rate * b * b
    imported = p["import_homo"] * aa, p["import_hetero"] * ab, p["import_homo"] * bb
    exported = (
        p["export_homo"] * inner_aa,
        p["export_hetero"] * inner_ab,
        p["export_homo"] * inner_bb,
    )
    freed = [exported[i] / volumes - made[i] for i in range(3)]
    return [
        2 * freed[0] + freed[1],
        2 * freed[2] + freed[1],
        *(made[i] - imported[i] for i in range(3)),
        *(volumes * imported[i] - exported[i] for i in range(3)),
    ]


def _boehm_outputs(xp, x):
    share = 0.107
    active = x[3] + 2 * share * x[2], x[3] + 2 * (1 - share) * x[4]
    total = active[0] + share * x[0], active[1] + (1 - share) * x[1]
    return 100 * xp.array([active[0] / total[0], active[1] / total[1], total[0] / sum(total)])


def _constants(count, ends):
    return {f"k{number}": ends for number in range(1, count + 1)}


_BOEHM = ["epo_decay", "export_hetero", "export_homo", "import_hetero", "import_homo", "phos"]
_ALL = [
    Published(
        "pinene", _pinene, lambda p: [100.0, 0, 0, 0, 0], _constants(5, (1e-8, 1)), 19.87216693
    ),
    Published("gas_oil", _gas_oil, lambda p: [1.0, 0], _constants(3, (1e-3, 1e3)), 5.236595834e-3),
    Published(
        "boxbod",
        lambda xp, t, x, p: [p["b2"] * (p["b1"] - x[0])],
        lambda p: [0.0],
        {"b1": (1, 1e4), "b2": (1e-3, 100)},
        1168.0088766,
        std={"b1": 12.354515176, "b2": 0.10455993237},
    ),
    Published(
        "lynx_hare",
        _lynx_hare,
        lambda p: [p["hares"], p["lynx"]],
        dict.fromkeys(["birth", "death"], (0.01, 10))
        | dict.fromkeys(["predation", "growth"], (1e-4, 1))
        | dict.fromkeys(["hares", "lynx"], (1, 100)),
        594.7445608,
        start_time=1900.0,
    ),
    Published(
        "boehm",
        _boehm,
        lambda p: [207.6 * 0.693, 207.6 * 0.307, *np.zeros(6)],
        dict.fromkeys(_BOEHM, (1e-5, 1e5)),
        47.9765066,
        outputs=_boehm_outputs,
        noise=[3.85261197844677, 6.59147818673419, 3.15271275648527],
    ),
]
FITS = {each.name: each for each in _ALL}
