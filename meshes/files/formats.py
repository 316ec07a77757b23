"""Which reader takes which file. Readers run in a process of their own."""

import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..notices import prefixed
from . import vtk
from .abaqus import read_abaqus
from .cortex import is_freesurfer, read_freesurfer, read_gifti
from .facets import read_obj, read_off, read_ply, read_stl
from .frames import to_ras
from .geo import read_geo
from .medit import read_medit
from .msh import read_med, read_msh
from .nastran import read_nastran
from .netgen import read_neutral, read_vol
from .others import meshio_format, read_with_meshio
from .raw import Content, Raw
from .reduction import reduce
from .source import Source, ending_of
from .xdmf import read_xdmf

SURFACES = {
    ".stl": read_stl,
    ".obj": read_obj,
    ".off": read_off,
    ".ply": read_ply,
    ".gii": read_gifti,
}


def _read_dot_mesh(source: Source) -> Content:
    """Three formats have this ending."""
    text = source.text()
    if text.startswith("MFEM"):
        raise InputError("MFEM's format is not supported. Save the mesh as VTK.")
    return (read_neutral if re.match(r"\s*\d", text) else read_medit)(text)


def _read_dot_dat(source: Source) -> Content:
    if re.search(r"(?im)^GRID\*?[ ,\t]", source.text()):
        return read_nastran(source)
    return read_with_meshio(source, "tecplot")


READERS: dict[str, Callable[[Source], Content]] = {
    ".msh": read_msh,
    ".geo": read_geo,
    ".med": read_med,
    ".inp": read_abaqus,
    ".mesh": _read_dot_mesh,
    ".vol": read_vol,
    ".dat": _read_dot_dat,
    **dict.fromkeys((".bdf", ".nas", ".fem"), read_nastran),
    **dict.fromkeys((".xdmf", ".xmf"), read_xdmf),
    **dict.fromkeys(vtk.DATASETS, vtk.read_dataset),
    **dict.fromkeys(vtk.COLLECTIONS, vtk.read_collection),
    **SURFACES,
}


def _content(source: Source, spacing: float | None) -> Content:
    ending = ending_of(source.path)
    if not source.data(1):
        raise InputError("it is empty. Copy or export it again.")
    if is_freesurfer(source):
        return read_freesurfer(source)
    if ending == ".geo":
        return read_geo(source, spacing)
    if ending in SURFACES:
        return to_ras(SURFACES[ending](source), source.data(1000).partition(b"end_header")[0])
    if ending in READERS:
        return READERS[ending](source)
    if file_format := meshio_format(source.path.name.lower().removesuffix(".gz")):
        return read_with_meshio(source, file_format)
    advice = (
        "Merge it in a .geo file"
        if ending in (".step", ".stp", ".iges", ".igs", ".brep")
        else "Convert it"
    )
    raise InputError(
        f"its ending names no format that can be read. {advice}, or give one of: "
        + " ".join(READERS)
    )


def parse(path: Path, spacing: float | None = None) -> Raw:
    """The mesh in any file, by its ending or its first bytes."""
    try:
        with np.errstate(all="ignore"):
            content = _content(Source(path), spacing)
            raw = reduce(content.points, content.blocks, content.outer)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except MemoryError:
        raise InputError(
            f"{path}: it asks for more memory than there is. Check its counts."
        ) from None
    except Exception as error:  # the libraries raise all kinds
        if "system library" in str(error):
            raise
        cause = " ".join(str(error).split())[:200]
        raise InputError(
            f"{path}: it cannot be read as the format that its ending names ({cause}). Check that "
            "it is complete. If it is, save it in another format, such as .vtu or .msh."
        ) from None
    raw.warnings[:0] = [prefixed(path.name, text) for text in dict.fromkeys(content.warnings)]
    return raw
