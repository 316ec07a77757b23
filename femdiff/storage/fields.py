"""Fields at the saved times: one HDF5 file each, and density.xdmf to show them in ParaView."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from meshes import Domain
from meshes.cells import VTK_ORDER
from meshes.files import groups
from meshes.grid import Grid
from meshes.parallel import Array, any_rank, on_root
from meshes.parallel.libraries import load_h5py
from meshes.topology import fingerprints

from ..model.deformation import SHOWN, Deformation
from ..model.frame import Frame, extended
from .arrays import read_arrays, write_arrays
from .files import write_text
from .folder import FORMAT, Folder, format_for

MESH = "fields/mesh.h5"
MECHANICS = "mechanics"  # the name of the files on a brain's own grid for that
_TOPOLOGY = {
    "vertex": "Polyvertex",
    "interval": "Polyline",
    "triangle": "Triangle",
    "quadrilateral": "Quadrilateral",
    "tetrahedron": "Tetrahedron",
    "hexahedron": "Hexahedron",
}
_NO_FIELDS = {"density", "cavity", "occupancy"}
_NUMBERS = {"f": "Float", "i": "Int", "u": "UInt"}
Layout = dict[str, tuple[tuple[int, ...], np.dtype[Any]]]


def frame_name(index: int, name: str = "density") -> str:
    return f"fields/{name}-{index:04d}.h5"


def read_frame(folder: Path, domain: Domain, body: Domain | None, index: int) -> Frame:
    """With mechanics, `body` is the mesh of that."""
    arrays, _ = read_arrays(folder / frame_name(index), domain.comm)
    frame = Frame(arrays.pop("density"), arrays.pop("cavity") > 0 if "cavity" in arrays else None)
    deformation = None
    if body:
        moved = {name: arrays.pop(name) for name in SHOWN}
        if body is not domain:
            moved, _ = read_arrays(folder / frame_name(index, MECHANICS), domain.comm)
        moved["displacement"] = moved["displacement"][:, : domain.axes]
        deformation = Deformation(domain, body, moved)
    return extended(frame, {k: a for k, a in arrays.items() if k not in _NO_FIELDS}, deformation)


def same_cells(folder: Folder, domain: Domain) -> bool:
    """Whether the stored mesh, if there is one, has the domain's cells in the domain's order."""
    if domain.uniform or not on_root(folder.comm, (folder.path / MESH).exists):
        return True
    stored = read_arrays(folder.path / MESH, folder.comm)[0]["cells"]
    return not any_rank(folder.comm, fingerprints(stored) != fingerprints(domain.connectivity()))


def _layout(path: Path) -> Layout:
    with load_h5py().File(path, "r", locking=False) as file:
        return {name: (data.shape, data.dtype) for name, data in file.items() if name != groups.KEY}


class FieldFiles:
    """Writes the fields on one mesh, all given in blocks."""

    def __init__(
        self, folder: Folder, cell_type: str, node_count: int, name: str = "density"
    ) -> None:
        self._folder = folder
        self._cell_type = cell_type
        self._name = name
        self._mesh = MESH if name == "density" else f"fields/{name}-cells.h5"
        self._index_type = np.dtype(np.int32 if node_count < 2**31 else np.int64)
        self._layouts: dict[str, Layout] = {}

    @classmethod
    def of(cls, folder: Folder, domain: Domain, name: str = "density") -> "FieldFiles":
        return cls(folder, domain.cell_type, domain.nodes, name)

    def write_mesh(
        self,
        points: Array,
        cells: Array,
        about: Mapping[str, Any] | None = None,
        members: Mapping[str, Array] | None = None,
        **on_cells: Array,
    ) -> None:
        axes = points.shape[1]
        order = VTK_ORDER.get(self._cell_type, [0])
        arrays = {
            "points": points if axes == 3 else np.pad(points, ((0, 0), (0, 3 - axes))),
            "cells": cells.astype(self._index_type, copy=False).T[order].T,
            **{name: values.astype(np.float32, copy=False) for name, values in on_cells.items()},
            **(members or {}),
        }
        self._write(
            self._mesh, arrays, {"cell_type": self._cell_type, "axes": axes, **(about or {})}
        )

    def write_domain(self, domain: Domain, named: bool = False, **on_cells: Array) -> None:
        """If `named`, the file keeps the domain's groups, for a case that reads it as its mesh."""
        names, members = groups.stored_form(domain) if named else ({}, {})
        about = {
            **names,
            "radial": domain.radial,
            **(domain.description() if isinstance(domain, Grid) else {}),
        }
        anatomy = {"white": domain.cell_values(domain.tissue.white)} if domain.tissue else {}
        self.write_mesh(domain.points, domain.connectivity(), about, members, **anatomy, **on_cells)

    def add_frame(
        self, number: int, time: float, on_nodes: Mapping[str, Array], cavity: Array | None = None
    ) -> None:
        """Store the fields at one time. ParaView sees them after `write_index`."""
        arrays = {**on_nodes, **({} if cavity is None else {"cavity": cavity})}
        about = {"time": time, "format": format_for(arrays.keys() - _NO_FIELDS)}
        self._write(frame_name(number, self._name), arrays, about)

    def _write(self, name: str, arrays: Mapping[str, Array], attributes: Mapping[str, Any]) -> None:
        folder = self._folder
        write_arrays(folder.path / name, folder.comm, arrays, {"format": FORMAT, **attributes})

    def write_index(self, times: Sequence[float]) -> None:
        path = self._folder.path / f"{self._name}.xdmf"
        on_root(self._folder.comm, lambda: write_text(path, self._index(times)))

    def _datasets(self, file: str) -> Layout:
        if file not in self._layouts:
            self._layouts[file] = _layout(self._folder.path / file)
        return self._layouts[file]

    def _index(self, times: Sequence[float]) -> str:
        add = ElementTree.SubElement
        mesh = self._mesh

        def data(parent: ElementTree.Element, file: str, name: str) -> None:
            shape, dtype = self._datasets(file)[name]
            item = add(parent, "DataItem", Dimensions=" ".join(map(str, shape)), Format="HDF")
            item.attrib.update(NumberType=_NUMBERS[dtype.kind], Precision=str(dtype.itemsize))
            item.text = f"{file}:/{name}"

        root = ElementTree.Element("Xdmf", Version="3.0")
        series = add(add(root, "Domain"), "Grid", Name=self._name, GridType="Collection")
        series.set("CollectionType", "Temporal")
        cells, corners = map(str, self._datasets(mesh)["cells"][0])
        for index, time in enumerate(times):
            grid = add(series, "Grid", Name=self._name, GridType="Uniform")
            frame = frame_name(index, self._name)
            add(grid, "Time", Value=repr(time if math.isfinite(time) else 0.0))
            topology = add(grid, "Topology", TopologyType=_TOPOLOGY[self._cell_type])
            topology.attrib.update(NumberOfElements=cells, NodesPerElement=corners)
            data(topology, mesh, "cells")
            data(add(grid, "Geometry", GeometryType="XYZ"), mesh, "points")
            fields = [(frame, name) for name in sorted(self._datasets(frame), key="density".__ne__)]
            fields += [
                (mesh, name) for name in self._datasets(mesh) if name not in ("points", "cells")
            ]
            for file, name in fields:
                center = "Cell" if file == mesh or name == "cavity" else "Node"
                kind = "Vector" if name == "displacement" else "Scalar"
                data(
                    add(grid, "Attribute", Name=name, AttributeType=kind, Center=center), file, name
                )
        ElementTree.indent(root)
        return ElementTree.tostring(root, encoding="unicode", xml_declaration=True) + "\n"
