"""The labels of limits: the keyword that states one, and the name of what it limits."""

import re


def as_label(check: str) -> str:
    """The label of the limit behind a check, as `state_bounds[v]` for `state_bounds (upper, v)`."""
    if (match := re.fullmatch(r"(\w+_bounds|rate_limit) \((?:\w+, )?(.*)\)", check)) is None:
        return check.split(" (")[0]
    return labelled(match[1], match[2])


def labelled(keyword: str, name: str) -> str:
    """`keyword[name]`. An unnamed variable goes by its index."""
    stem, bracket, indices = name.partition("[")
    return keyword + ("" if stem in ("x", "u") and bracket else f"[{stem}]") + bracket + indices
