"""Whether the program chose 32-bit floats before it imported jaxctl.

JAX keeps the value of `jax_enable_x64`, but not whether anyone set it, and False is its default. So
only the program's own code can show that `jax.config.update` was called for it.
"""

import dis
import inspect
import os
import sys
import sysconfig
import types
import warnings
from collections.abc import Iterator

import jax

_OPTION = "jax_enable_x64"


def keeps_32_bits() -> bool:
    if _OPTION.upper() in os.environ or jax.config.read(_OPTION):
        return not jax.config.read(_OPTION)
    calls = [is_sure for code, end in _code_so_far() for is_sure in _updates(code, end)]
    if calls and not any(calls):
        warnings.warn(
            f"jaxctl turns on 64-bit floats, and cannot tell whether a conditional update of "
            f"{_OPTION} before its import was run. To keep 32 bits, make that update after the "
            f"import, or set {_OPTION.upper()}=0.",
            stacklevel=1,
        )
    return any(calls)


def _code_so_far() -> Iterator[tuple[types.CodeType, int]]:
    """The program's own code that has been run, each with the offset that it has reached."""
    libraries = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
    running, frame = set(), inspect.currentframe()
    while frame := frame and frame.f_back:
        running.add(frame.f_code.co_filename)
        yield frame.f_code, frame.f_lasti
    for module in list(sys.modules.values()):
        names = vars(module) if type(module) is types.ModuleType else {}
        uses_jax = names.get("jax") is jax or names.get("config") is jax.config
        path = names.get("__file__")
        if uses_jax and path and path not in running and not path.startswith(libraries):
            try:
                yield names["__loader__"].get_code(names["__name__"]), sys.maxsize
            except (AttributeError, ImportError, OSError, SyntaxError):  # it has no code to read
                continue


def _updates(code: types.CodeType | None, end: int) -> Iterator[bool]:
    """For each update before `end` that may turn the option off, whether it has surely been run."""
    if code is None or _OPTION not in code.co_consts:
        return
    steps = [
        each
        for each in dis.get_instructions(code)
        if each.offset < end and each.opname not in ("PUSH_NULL", "EXTENDED_ARG")
    ]
    jumps = [each for each in steps if each.opcode in dis.hasjrel]
    for method, option, value in zip(steps, steps[1:], steps[2:], strict=False):
        if (method.argval, option.argval) == ("update", _OPTION) and value.argval is not True:
            yield not any(each.offset < option.offset < each.argval <= end for each in jumps)
