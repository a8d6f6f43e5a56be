"""Compiled stages on disk. Whatever goes wrong here only costs the time to compile again."""

import contextlib
import functools
import hashlib
import importlib.metadata
import os
import platform
import sys
import uuid
import warnings
import zlib
from pathlib import Path

import jax

from .._internals._runtime import xla_settings
from ._digest import digest

_MOST_BYTES = 2**30
_SUFFIX = ".stage"
_CHECKSUM_BYTES = 32
_PACKAGES = ("jax", "jaxlib", "diffrax", "equinox", "optimistix", "lineax", "numpy")
# Options that say where JAX logs and caches, and so change no executable.
_IDLE_OPTIONS = ("cache", "log", "dump", "traceback")


def folder() -> Path | None:
    """`JAXCTL_CACHE_DIR`, or else the user's cache folder; None if the cache is turned off."""
    chosen = os.environ.get("JAXCTL_CACHE_DIR")
    if chosen:
        return None if chosen == "0" else Path(chosen).expanduser()
    variable, fallback = {
        "win32": ("LOCALAPPDATA", "~/AppData/Local"),
        "darwin": ("XDG_CACHE_HOME", "~/Library/Caches"),
    }.get(sys.platform, ("XDG_CACHE_HOME", "~/.cache"))
    return Path(os.path.expanduser(os.environ.get(variable) or fallback)) / "jaxctl"


@functools.cache
def _code() -> str:
    root = Path(__file__).parent.parent
    return digest([path.read_bytes() for path in sorted(root.rglob("*.py"))])


@functools.cache
def _versions() -> list[str]:
    return [sys.version, *map(importlib.metadata.version, _PACKAGES)]


@functools.cache
def _machine() -> list[str]:
    """A CPU's executable uses the instructions of the machine that compiled it."""
    device, features = jax.local_devices()[0], platform.processor()
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        features = next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return [platform.machine(), features, device.device_kind, device.client.platform_version]


def entry_for(stage_digest: str) -> tuple[Path, str] | None:
    """The folder, and a key that covers all that an executable depends on; None for no cache."""
    directory, flags = folder(), xla_settings()
    if directory is None or flags is None or not _is_ours(directory):
        return None
    options = {
        name: str(value)
        for name, value in sorted(jax.config.values.items())
        if not any(word in name for word in _IDLE_OPTIONS)
    }
    setting = (jax.__version__, flags, options)
    return directory, digest(stage_digest, _code(), _versions(), _machine(), setting)


def _is_ours(directory: Path) -> bool:
    """Whether the folder, which this makes if need be, belongs to this user alone."""
    try:
        directory.mkdir(0o700, parents=True, exist_ok=True)
        is_private = _is_private(directory.stat())
    except OSError:
        return False
    if not is_private:
        _warn_of(directory)
    return is_private


@functools.cache
def _warn_of(directory: Path) -> None:
    warnings.warn(
        f"Compiled code is not cached, since another user owns or may write to {directory}. Make "
        "it yours alone (chmod 700), or name another folder in JAXCTL_CACHE_DIR.",
        stacklevel=1,
    )


def _is_private(status: os.stat_result) -> bool:
    """An entry is code that will run, so nobody else may have been able to write it."""
    return not hasattr(os, "getuid") or (status.st_uid == os.getuid() and not status.st_mode & 0o22)


def read(directory: Path, key: str) -> bytes | None:
    path = directory / f"{key}{_SUFFIX}"
    try:
        with path.open("rb") as file:
            if not _is_private(os.fstat(file.fileno())):
                return None
            checksum, packed = file.read(_CHECKSUM_BYTES), file.read()
    except OSError:
        return None
    if checksum != _checksum(key, packed):
        return None
    with contextlib.suppress(OSError):
        os.utime(path)  # the entries longest unused go first
    return zlib.decompress(packed)


def write(directory: Path, key: str, content: bytes) -> None:
    """Other processes see the whole entry or none of it."""
    packed, draft = zlib.compress(content, 1), directory / f"{uuid.uuid4().hex}.draft{_SUFFIX}"
    with contextlib.suppress(OSError):
        directory.mkdir(0o700, parents=True, exist_ok=True)
        try:
            with open(draft, "xb", opener=lambda path, flags: os.open(path, flags, 0o600)) as file:
                file.write(_checksum(key, packed) + packed)
            os.replace(draft, directory / f"{key}{_SUFFIX}")
        finally:
            draft.unlink(missing_ok=True)
        _trim(directory)


def _checksum(key: str, packed: bytes) -> bytes:
    return hashlib.sha256(key.encode() + packed).digest()


def _trim(directory: Path) -> None:
    entries = [(path.stat(), path) for path in directory.glob(f"*{_SUFFIX}")]
    excess = sum(status.st_size for status, _ in entries) - _MOST_BYTES
    for status, path in sorted(entries, key=lambda entry: entry[0].st_mtime):
        if excess <= 0:
            return
        path.unlink(missing_ok=True)
        excess -= status.st_size
