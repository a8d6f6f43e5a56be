"""Write a file so that a reader sees the old content or the new, and never a part."""

import contextlib
import os
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

FilePath = str | os.PathLike[str]


def as_path(name: str, path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"`{name}` must be a string or a pathlib.Path, not {path!r}.")
    return Path(path)


@contextlib.contextmanager
def replacing(path: FilePath) -> Iterator[IO[bytes]]:
    """A binary file that takes the place of `path` if the block ends without an error."""
    target = as_path("path", path).resolve()  # write through a link, not over it
    if target.exists() and not target.is_file():
        raise ValueError(f"`path` must name a regular file, but {str(path)!r} is something else.")
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            draft.chmod(target.stat().st_mode)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)
