"""The README's example as a whole process, against one gradient of `diffeqsolve`."""

import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from .measuring import timed

BASELINE = """
import diffrax, jax, jax.numpy as jnp
jax.config.update("jax_enable_x64", True)

def cost(nodes):
    def field(t, x, args):
        return jnp.array([x[1], jnp.interp(t, jnp.linspace(0, 5, 21), nodes) - jnp.sin(x[0])])
    start = jnp.array([5.0, 0.0])
    end = diffrax.diffeqsolve(diffrax.ODETerm(field), diffrax.Tsit5(), 0, 5, 0.025, start).ys[0]
    return end @ end

print(jax.grad(cost)(jnp.zeros(21)))
"""


def run():
    readme = (Path(__file__).parent.parent / "README.md").read_text()
    example = re.search(r"```python\n(.*?)```", readme, re.S)[1]
    with tempfile.TemporaryDirectory() as folder:
        cache = {"JAX_COMPILATION_CACHE_DIR": folder}
        cache["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
        own = {k: v for k, v in os.environ.items() if k not in (*cache, "XLA_FLAGS")}

        def seconds(script, settings):
            options = {"env": own | settings, "cwd": folder, "check": True, "capture_output": True}
            command = [sys.executable, "-c", script]
            return min(timed(subprocess.run, command, **options)[1] for _ in range(3))

        times = {
            "one `jax.grad` of `diffeqsolve`": seconds(BASELINE, {}),
            "the README's example, cold": seconds(example, {}),
            "the same, with the cache filled": seconds(example, cache),
        }
    baseline = next(iter(times.values()))
    rows = [(name, f"{time:.1f}", f"{time / baseline:.2f}") for name, time in times.items()]
    return [("process", "time (s)", "ratio"), *rows]
