"""The picture that `Result.plot` draws."""

from pathlib import Path

from matplotlib.figure import Figure

from meshes import InputError
from meshes.parallel import largest, on_root

from ..results.labels import dated
from ..results.result import Result
from .curves import draw_profile
from .page import png
from .sections import center_of_mass, draw_sections, is_curved, sections_through
from .solids import draw_shell, whole_mesh

_FORMATS = ".png", ".svg", ".pdf"


class _Shown(Figure):
    """A notebook shows it without pyplot."""

    def _repr_png_(self) -> bytes:
        return png(self)


def _drawn(result: Result, time: float | None) -> Figure:
    domain = result.domain
    frame = result.frame(time)
    sections = [
        s.following(frame) for s in sections_through(domain, center_of_mass(domain, frame), frame)
    ]
    size = (10, 3.6) if len(sections) > 1 or is_curved(domain) else (5.5, 4.4)
    figure = _Shown(figsize=size, dpi=110, layout="constrained")
    if is_curved(domain):
        draw_shell(figure, *whole_mesh(domain, frame.density))
    elif sections:
        planes = [section(frame) for section in sections]
        thresholds = [float(threshold) for threshold in result.summary["volumes"]]
        peak = largest(domain.comm, frame.density)
        units = result.summary["units"]
        what = result.summary.get("field", "density ρ")
        draw_sections(figure, sections, planes, peak, thresholds, units, what=what)
    else:
        ax = figure.subplots()
        draw_profile(ax, result.profile(times=None if time is None else [time]))
        ax.set_ylabel(result.summary.get("field", ax.get_ylabel()))
        return figure
    figure.suptitle(dated(result.times[-1] if time is None else time, result.summary))
    return figure


def plot(result: Result, time: float | None, path: str | Path | None) -> Figure:
    if isinstance(time, str | Path):
        raise InputError(f"plot takes a time first. To save it, write plot(path={str(time)!r}).")
    if path is not None and Path(path).suffix.casefold() not in _FORMATS:
        raise InputError(f"path must end in one of {', '.join(_FORMATS)}, unlike {path}.")
    figure = _drawn(result, time)
    if path is not None:
        on_root(result.domain.comm, lambda: figure.savefig(path, bbox_inches="tight"))
    return figure
