"""List the demos, or run one."""

import runpy
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mpi4py import MPI

from meshes import InputError
from meshes.errors import choices
from meshes.parallel import Comm

from ..case.reading import override, parse_case
from ..errors import argument
from ..results.result import Result, Study
from ..runs.cases import run_in
from ..storage.folder import FORMAT, RESULTS, Folder
from ._shared import as_stored, default_folder

# Inside the package when installed from a wheel, and beside it in a checkout.
_PACKAGE = Path(__file__).parents[1]
DEMOS = _PACKAGE / "demos" if (_PACKAGE / "demos").is_dir() else _PACKAGE.parent / "demos"


def list_demos() -> dict[str, str]:
    """Each demo's name, and its first line."""
    files = sorted(file for file in DEMOS.iterdir() if file.suffix in (".toml", ".py"))
    return {f.stem: f.read_text("utf-8").partition("\n")[0].strip('#" ') for f in files}


def demo_case(name: str, overrides: Mapping[str, Any]) -> str:
    """The text of a demo's case file, with `overrides` written into it."""
    text = (DEMOS / f"{name}.toml").read_text("utf-8")
    if not overrides:
        return text
    import tomlkit

    document = tomlkit.parse(text)
    override(document, overrides)
    return tomlkit.dumps(document)


def _run_script(
    names: Mapping[str, Any], folder: Folder, settings: Mapping[str, Any], progress: bool
) -> Study:
    """A demo script has `SETTINGS`, the choices for each with the default first, and `main`."""
    known = names["SETTINGS"]
    for key, value in settings.items():
        if key not in known:
            raise InputError(f"The demo has no setting '{key}'. {choices(key, known)}")
        if value not in known[key]:
            raise InputError(f"{key} cannot be '{value}'. {choices(value, known[key])}")
    folder.open()
    chosen = {key: settings.get(key, values[0]) for key, values in known.items()}
    found = names["main"](folder.path, progress=progress, comm=folder.comm, **chosen)
    summary = {"format": FORMAT, "finished": True, **chosen, **found}
    folder.json("summary.json", summary)
    return Study(summary, folder.path)


def demo(
    name: str,
    out: str | Path | None = None,
    *,
    overrides: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    restart: bool = False,
    progress: bool = False,
    comm: Comm = MPI.COMM_WORLD,
) -> Result | Study:
    """Run a demo, as the command `femdiff demo` does.

    The demo's case file or script is left beside the results, as a start for your own.

    Args:
        name: the demo, such as "spheroid" or "glioma". The command `femdiff demo` lists them.
        out: the folder for the results; by default the demo's name within `results`.
        overrides: new values for keys of the demo's case, as for `read_case`, or for the settings
            of its script.
        overwrite, progress, comm: as for `run`.
        restart: as for `run`. A demo that is a script has no checkpoints.

    Returns:
        A `Result` if the demo is a case, and a `Study` if it is a script.

    Example:
        >>> quick = {"domain.spacing": 4, "output.report": False}
        >>> result = femdiff.demo("cylinder", overrides=quick)
        >>> print(round(result.flux["xmin"], 3))  # Φ(1) · circumference / length
        0.166
    """
    if name not in list_demos():
        raise InputError(f"There is no demo '{name}'. {choices(name, list_demos())}")
    script = DEMOS / f"{name}.py"
    if not script.with_suffix(".toml").exists():
        names = runpy.run_path(str(script))
        patterns = [*RESULTS, *names.get("OUTPUTS", ())]
        inputs = {script.name: script.read_text("utf-8")}
        if restart:
            raise InputError(
                f"The demo {name} has no checkpoints. Run it anew with {argument('overwrite')}."
            )
        with Folder(
            out or default_folder(name), comm, overwrite, inputs=inputs, patterns=patterns
        ) as folder:
            return _run_script(names, folder, overrides or {}, progress)
    text = demo_case(name, overrides or {})
    with Folder(
        out or default_folder(name), comm, overwrite, restart, inputs={f"{name}.toml": text}
    ) as folder:
        if script.exists():  # beside a case, it makes the files that the case reads
            runpy.run_path(str(script))["make_inputs"](folder.path, restart, progress, comm)
        case = parse_case(text, folder.path / f"{name}.toml")
        return run_in(as_stored(case, folder.path, comm) if restart else case, folder, progress)
