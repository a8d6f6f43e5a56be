"""Process-wide settings, applied on import and before JAX starts its backend."""

import os

import jax

from ._precision import keeps_32_bits

_EXTRA_OPTIONS = "--xla_backend_extra_options"
_LOOP_OPTION = "xla_cpu_small_while_loop_byte_threshold"


def with_loop_flag(flags: str) -> str:
    """Add the option that compiles a CPU loop as one kernel, keeping the user's own flags."""
    is_file = flags.strip() and not flags.lstrip().startswith("--")  # a file of XLA's flags
    if _LOOP_OPTION in flags or is_file:
        return flags
    option = f"{_LOOP_OPTION}=1000000000"
    if f"{_EXTRA_OPTIONS}=" in flags:  # XLA keeps only the last of two such flags
        return flags.replace(f"{_EXTRA_OPTIONS}=", f"{_EXTRA_OPTIONS}={option},")
    return f"{flags} {_EXTRA_OPTIONS}={option}".strip()


def configure() -> None:
    if not keeps_32_bits():
        jax.config.update("jax_enable_x64", True)
    if os.environ.get("JAXCTL_XLA_FLAGS") != "0":
        os.environ["XLA_FLAGS"] = with_loop_flag(os.environ.get("XLA_FLAGS", ""))
