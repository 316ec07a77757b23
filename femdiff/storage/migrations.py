"""All that lets today's code go on from what an older release stored."""

import json
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from meshes import Domain
from meshes.parallel import Array

from ..notices import notice


def same_input(old: Any, new: Any) -> bool:
    """Release 0.1 hashed only the first of the files that belong to an input."""
    hashed = isinstance(old, str) and old.startswith("a file with SHA-256")
    return old == new or (hashed and str(new).startswith(f"{old}+"))


def live_nodes(arrays: Mapping[str, Array]) -> Array:
    """For a checkpoint of release 0.1, which knew only regions: the nodes that hold anything."""
    return (arrays["density"] != 0) | (arrays["rate"] != 0) | (arrays["acceleration"] != 0)


def record_fields(record: Mapping[str, Any]) -> dict[str, Any]:
    """Releases 0.1 and 0.2 kept the warnings in the record, though a restart finds them anew."""
    return {name: value for name, value in record.items() if name != "warnings"}


def seed_search(position: Mapping[str, Any]) -> dict[str, Any]:
    """Release 0.2 kept no curvature, and counted the steps of another method within a stage."""
    return {**position, "done": position["done"] if "curvature" in position else 0}


def legacy_mesh(domain: Domain, fits: Callable[[Domain], bool]) -> Domain | None:
    """The smooth brain that release 0.1 made of the same input, if that `fits` a checkpoint."""
    legacy = domain.legacy_mesh and domain.legacy_mesh()
    if not legacy or not fits(legacy):
        return None
    legacy.warnings = [*domain.warnings, notice("legacy-mesh")]
    return legacy


def lacks_dura(folder: Path) -> bool:
    """Whether the run in a folder began in an atlas without walls, as in releases 0.1 and 0.2."""
    for name in (
        "checkpoints/calibration.json",
        "checkpoints/inputs.json",
        "fem/checkpoints/inputs.json",
    ):
        with suppress(OSError, ValueError, KeyError):  # whatever reads it next names the fault
            inputs = json.loads((folder / name).read_text("utf-8"))["inputs"]
            return "domain.atlas" in inputs and "domain.dura" not in inputs
    return False
