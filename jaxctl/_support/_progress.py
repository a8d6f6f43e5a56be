"""Progress bars, for terminals and notebooks."""

import sys
from typing import Any

# Unless it is asked for, a bar appears only after so many seconds.
_DELAY = 1.0


class _Hidden:
    """A bar that is not shown. A real one takes longer to make than a small solve does."""

    disable = True

    def __enter__(self) -> "_Hidden":
        return self

    def __exit__(self, *error: Any) -> None:
        return None

    def update(self, count: int = 1) -> None:
        return None


def progress_bar(progress: bool | None, total: int | None, label: str) -> Any:
    """A bar that, unless asked for, appears only to a person and only in a long run."""
    is_notebook = "ipykernel" in sys.modules
    if not (sys.stderr.isatty() or is_notebook if progress is None else progress):
        return _Hidden()
    from tqdm import tqdm  # its text form needs no widget in a notebook

    return tqdm(total=total, desc=label, delay=0 if progress else _DELAY, leave=False)
