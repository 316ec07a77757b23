"""Our packages `meshes` and `lattice` have common names, which something else may have taken."""

import importlib.util
from functools import cache
from pathlib import Path

_MARK = b"is part of femdiff"  # in the docstring of each


@cache
def clash() -> str | None:
    """The complaint, if Python would import another package for one of ours. It imports neither."""
    ours = Path(__file__).resolve().parents[1]
    for name in ("meshes", "lattice"):
        spec = importlib.util.find_spec(name)
        file = Path(spec.origin).resolve() if spec and spec.origin else None
        if file and _MARK in file.read_bytes():
            continue
        if file and file.parent != ours / name:
            other = file.parent if file.name == "__init__.py" else file
            return (
                f"{other} hides femdiff's own package '{name}'. Rename it, or work in another "
                "folder; if pip installed it, give femdiff a virtual environment of its own."
            )
        return (
            f"femdiff's package '{name}' was overwritten or removed, probably with another project "
            "of that name. Install femdiff again, in a virtual environment of its own."
        )
    return None
