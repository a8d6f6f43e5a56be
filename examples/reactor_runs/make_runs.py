"""Write the three runs that semi_batch_reactor.py fits. They are simulated, with SciPy."""

from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp

K1, E1, K2, E2 = 4.0, 50.0, 0.6, 78.0
# For each run: the first concentration of A, and the feed and temperature in each half hour.
RUNS = [
    (1.52, [0.4, 0.4, 0.1, 0.0], [320, 320, 320, 320]),
    (1.47, [0.2, 0.3, 0.3, 0.1], [335, 335, 345, 345]),
    (1.21, [0.6, 0.0, 0.3, 0.0], [350, 350, 330, 330]),
]


def rates(t, x, feed, temperature):
    a, b, c, volume = x
    coldness = (1 / temperature - 1 / 333) / 8.314e-3
    wanted, unwanted = K1 * np.exp(-E1 * coldness) * a * b, K2 * np.exp(-E2 * coldness) * c * b
    reacted = np.array([-wanted, -wanted - unwanted, wanted - unwanted])
    return [*(reacted + feed / volume * np.array([-a, 4 - b, -c])), feed]


draw = np.random.default_rng(0)
for number, (first, feeds, temperatures) in enumerate(RUNS, 1):
    x, lines = [first, 0.0, 0.0, 1.0], ["hours,F,T,A,B,C"]
    for sample in range(17):
        inputs = feeds[min(sample // 4, 3)], temperatures[min(sample // 4, 3)]
        cells = [f"{value:.3f}" for value in x[:3] + draw.normal(0, [0.01, 0.005, 0.01])]
        cells[2] = "" if sample % 2 else cells[2]  # C is analysed half as often
        lines.append(",".join([f"{each:g}" for each in (sample / 8, *inputs)] + cells))
        x = solve_ivp(rates, (0, 1 / 8), x, args=inputs, rtol=1e-10, atol=1e-12).y[:, -1]
    Path(__file__).with_name(f"run_{number}.csv").write_text("\n".join(lines) + "\n")
