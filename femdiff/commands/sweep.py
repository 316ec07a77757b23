"""Run a case over lists of values, and gather a table."""

import itertools
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

from meshes import InputError
from meshes.parallel import Comm, on_root, raise_on_all_ranks

from ..case.identity import files_of, identity
from ..case.reading import changed, plain
from ..case.schema import Case
from ..errors import SolverError, argument
from ..results.measures import column_of
from ..results.result import Study, fields_in
from ..runs.cases import run_in
from ..runs.teams import STOPPED, Teams
from ..storage.checkpoints import differences, stored_inputs
from ..storage.folder import FORMAT, Folder, read_summary
from ._shared import as_case, as_stored, default_folder

_OWN = ("sweep.csv", "sweep.png")


def _folder_name(point: Mapping[str, Any]) -> str:
    return re.sub(r"[^\w.,=+-]+", "_", ",".join(f"{key}={value}" for key, value in point.items()))


def _is_finished(path: Path, case: Case) -> bool:
    """Whether `path` holds this case's finished run. Another case's is refused."""
    if not (path / "summary.json").exists():
        return False
    if changes := differences(stored_inputs(path) or {}, identity(case, "fem")):
        raise InputError(
            f"{path} holds a run of another case: {changes[0]}. Choose another folder with "
            f"{argument('out')}, "
            f"or replace the runs with {argument('overwrite')}."
        )
    return bool(read_summary(path)["finished"])


def _figures(summary: Mapping[str, Any]) -> dict[str, Any]:
    """A run's row of the table."""
    row = {key: summary[key] for key in ("time", "mass", "max", "cells")}
    for name in ("volumes", "diameters", "beyond", "growth_speeds", "flux"):
        row.update((f"{name.removesuffix('s')}_{k}", value) for k, value in summary[name].items())
    for name, own in fields_in(summary).items():
        row[column_of(name, "mass")] = own["mass"]
        row.update((column_of(name, f"volume_{k}"), value) for k, value in own["volumes"].items())
    row.update((column_of("mechanics", k), x) for k, x in summary.get("mechanics", {}).items())
    for part, scores in summary.get("follow_up", {}).items():
        row.update((f"{name}_{part}", scores[name]) for name in ("dice", "hausdorff95"))
        for key, baseline in summary.get("baselines", {}).items():
            row[f"{key}_dice_{part}"] = baseline[part]["dice"]
    if coverage := summary.get("coverage"):
        row.update((f"coverage_{plan}", coverage[plan]) for plan in ("model", "standard"))
    return row


def _run_all(
    runs: Mapping[Path, Case], comm: Comm, overwrite: bool, progress: bool
) -> dict[Path, Exception]:
    """One that fails does not stop the rest; its error is returned."""
    paths = {path.name: path for path in runs}
    teams = Teams(comm, dict.fromkeys(paths, 1), progress)

    def run(name: str) -> None:
        path = paths[name]
        case = runs[paths[name]]
        with Folder(path, teams.team, overwrite, not overwrite, reads=files_of(case)) as folder:
            if not run_in(case, folder, progress=False, estimate=False).summary["finished"]:
                raise SolverError(STOPPED)

    errors = teams.run(run, f"making {len(runs)} runs").errors
    return {paths[name]: error for name, error in errors.items()}


def sweep(
    case: Case | str | Path,
    vary: Mapping[str, Sequence[Any]],
    out: str | Path | None = None,
    *,
    overwrite: bool = False,
    progress: bool = False,
    comm: Comm = MPI.COMM_WORLD,
) -> Study:
    """Run a case for every combination of some values, as the command `femdiff sweep` does.

    The runs are by finite elements, and the ranks share them. Each gets a folder in `out`, and
    those that are finished there already are skipped. A run that fails does not stop the others.

    Args:
        case, progress, comm: as for `run`.
        vary: a list of values for each dotted key, as in `{"model.p": [0.5, 1]}`.
        out: the folder for the results; by default `results/NAME-sweep`.
        overwrite: whether to repeat the runs that are finished.

    Returns:
        A `Study`, whose summary has the rows of `sweep.csv` as `runs`.

    Example:
        >>> study = femdiff.sweep("case.toml", {"time.end": [25, 100]})
        >>> [round(row["mass"], 1) for row in study.summary["runs"]]  # it grows as √t
        [2.0, 4.0]
    """
    case = as_case(case, comm)
    lists = (map(plain, values) for values in vary.values())
    for key in vary:
        if key.strip().casefold().startswith(("automaton", "fit")):
            raise InputError(f"{key} changes nothing, since a sweep runs finite elements. Drop it.")
    points = [dict(zip(vary, values, strict=True)) for values in itertools.product(*lists)]
    root = Path(out or default_folder(f"{case.path.stem}-sweep"))
    paths = [root / _folder_name(point) for point in points]
    if not vary or not points or len(set(paths)) < len(points):
        raise InputError("Give each key to vary at least one value, and no value twice.")
    with raise_on_all_ranks(comm):
        cases = [changed(case, point) for point in points]
    begun = on_root(comm, lambda: [path for path in paths if path.exists()])
    if begun and not overwrite:  # so that all runs of one sweep are alike
        cases = [as_stored(each, begun[0], comm) for each in cases]
    again = on_root(comm, lambda: (root / _OWN[0]).exists())
    with Folder(root, comm, overwrite or again, patterns=(*_OWN, "summary.json")) as top:
        return _sweep(top, points, dict(zip(paths, cases, strict=True)), overwrite, progress)


def _sweep(
    top: Folder,
    points: list[dict[str, Any]],
    runs: dict[Path, Case],
    overwrite: bool,
    progress: bool,
) -> Study:
    comm = top.comm
    root = top.path
    paths = list(runs)
    todo = on_root(
        comm, lambda: [p for p, c in runs.items() if overwrite or not _is_finished(p, c)]
    )
    if todo:
        top.mark_unfinished()
    errors = _run_all({path: runs[path] for path in todo}, comm, overwrite, progress)
    if len(errors) == len(paths):
        raise errors[paths[0]]

    def row(point: Mapping[str, Any], path: Path) -> dict[str, Any]:
        found = {} if path in errors else _figures(read_summary(path))
        return {**point, **found, "folder": path.name, "error": str(errors.get(path, "")) or None}

    rows = on_root(comm, lambda: list(map(row, points, paths)))
    failed = (
        f" {len(errors)} failed, the first with: {next(iter(errors.values()))}" if errors else ""
    )
    summary = {
        "format": FORMAT,
        "engine": "sweep",
        "finished": not errors,
        "conclusion": f"Made {len(todo)} runs and skipped {len(paths) - len(todo)}.{failed}",
        "runs": rows,
    }
    top.open()
    names = dict.fromkeys(name for each in sorted(rows, key=len, reverse=True) for name in each)
    top.table("sweep.csv", {name: [each.get(name) for each in rows] for name in names})

    from ..figures.sweep import sweep_figure

    top.picture("sweep.png", lambda: sweep_figure(list(points[0]), rows, runs[paths[0]]))
    top.json("summary.json", summary)
    return Study(summary, root)
