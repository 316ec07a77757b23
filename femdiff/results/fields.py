"""The density at the saved times: one HDF5 file each, and density.xdmf to show them in ParaView."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from meshes import Domain
from meshes.cells import VTK_ORDER
from meshes.parallel import Array, Comm

from .arrays import read_arrays, write_arrays
from .folder import FORMAT, Folder

MESH = "fields/mesh.h5"
_TOPOLOGY = {
    "vertex": "Polyvertex",
    "interval": "Polyline",
    "triangle": "Triangle",
    "quadrilateral": "Quadrilateral",
    "tetrahedron": "Tetrahedron",
    "hexahedron": "Hexahedron",
}


def frame_name(index: int, name: str = "density") -> str:
    return f"fields/{name}-{index:04d}.h5"


def read_frame(folder: Path, comm: Comm, index: int) -> Array:
    return read_arrays(folder / frame_name(index), comm, ["density"])[0]


class FieldFiles:
    """Writes the fields on one mesh, all given in blocks."""

    def __init__(
        self,
        folder: Folder,
        cell_type: str,
        node_count: int,
        cell_count: int,
        name: str = "density",
    ) -> None:
        self._folder, self._cell_type, self._name = folder, cell_type, name
        self._mesh = MESH if name == "density" else f"fields/{name}-cells.h5"
        self._counts = node_count, cell_count
        self._index_type = np.dtype(np.int32 if node_count < 2**31 else np.int64)
        self._order = VTK_ORDER.get(cell_type, [0])
        self._on_cells: list[str] = []

    def write_mesh(self, points: Array, cells: Array, radial: int = 0, **on_cells: Array) -> None:
        self._on_cells = list(on_cells)
        arrays = {
            "points": points
            if points.shape[1] == 3
            else np.pad(points, ((0, 0), (0, 3 - points.shape[1]))),
            "cells": cells.astype(self._index_type, copy=False).take(self._order, axis=1),
            **{name: values.astype(np.float32) for name, values in on_cells.items()},
        }
        attributes = {"cell_type": self._cell_type, "axes": points.shape[1], "radial": radial}
        self._write(self._mesh, arrays, attributes)

    def write_domain(self, domain: Domain, **on_cells: Array) -> None:
        anatomy = {"white": domain.cell_values(domain.tissue.white)} if domain.tissue else {}
        self.write_mesh(domain.points, domain.connectivity(), domain.radial, **anatomy, **on_cells)

    def write_frame(self, times: Sequence[float], **on_nodes: Array) -> None:
        """Add the fields at the last of `times`."""
        self._write(frame_name(len(times) - 1, self._name), on_nodes, {"time": times[-1]})
        self._folder.text(f"{self._name}.xdmf", self._index(times, list(on_nodes)))

    def _write(self, name: str, arrays: Mapping[str, Array], attributes: Mapping[str, Any]) -> None:
        folder = self._folder
        write_arrays(folder.path / name, folder.comm, arrays, {"format": FORMAT, **attributes})

    def _index(self, times: Sequence[float], on_nodes: list[str]) -> str:
        (nodes, cells), corners, add = self._counts, len(self._order), ElementTree.SubElement

        def data(parent: ElementTree.Element, place: str, shape: str, kind: str, size: int) -> None:
            item = add(parent, "DataItem", Dimensions=shape, NumberType=kind, Precision=str(size))
            item.set("Format", "HDF")
            item.text = place

        root = ElementTree.Element("Xdmf", Version="3.0")
        series = add(add(root, "Domain"), "Grid", Name="density", GridType="Collection")
        series.set("CollectionType", "Temporal")
        for index, time in enumerate(times):
            grid = add(series, "Grid", Name="density", GridType="Uniform")
            add(grid, "Time", Value=repr(time if math.isfinite(time) else 0.0))
            topology = add(grid, "Topology", TopologyType=_TOPOLOGY[self._cell_type])
            topology.attrib.update(NumberOfElements=str(cells), NodesPerElement=str(corners))
            data(
                topology,
                f"{self._mesh}:/cells",
                f"{cells} {corners}",
                "Int",
                self._index_type.itemsize,
            )
            geometry = add(grid, "Geometry", GeometryType="XYZ")
            data(geometry, f"{self._mesh}:/points", f"{nodes} 3", "Float", 8)
            for name in on_nodes:
                field = add(grid, "Attribute", Name=name, AttributeType="Scalar", Center="Node")
                data(field, f"{frame_name(index, self._name)}:/{name}", str(nodes), "Float", 8)
            for name in self._on_cells:
                field = add(grid, "Attribute", Name=name, AttributeType="Scalar", Center="Cell")
                data(field, f"{self._mesh}:/{name}", str(cells), "Float", 4)
        ElementTree.indent(root)
        return ElementTree.tostring(root, encoding="unicode", xml_declaration=True) + "\n"
