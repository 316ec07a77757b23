"""The density at the saved times: one HDF5 file each, and density.xdmf to show them in ParaView."""

import math
from collections.abc import Sequence
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from meshes import Domain
from meshes.cells import VTK_ORDER
from meshes.parallel import Array, Comm

from .arrays import read_arrays, write_arrays
from .folder import FORMAT, Folder

MESH = "fields/mesh.h5"
_TOPOLOGY = {
    "interval": "Polyline",
    "triangle": "Triangle",
    "quadrilateral": "Quadrilateral",
    "tetrahedron": "Tetrahedron",
    "hexahedron": "Hexahedron",
}


def frame_name(index: int) -> str:
    return f"fields/density-{index:04d}.h5"


def read_frame(folder: Path, comm: Comm, index: int) -> Array:
    return read_arrays(folder / frame_name(index), comm, ["density"])[0]


class FieldFiles:
    """Writes the fields of one domain."""

    def __init__(self, folder: Folder, domain: Domain) -> None:
        self._folder, self._domain = folder, domain
        self._index_type = np.dtype(np.int32 if domain.node_count < 2**31 else np.int64)

    def write_mesh(self) -> None:
        domain = self._domain
        cells = domain.connectivity().astype(self._index_type, copy=False)
        arrays = {
            "points": np.pad(domain.points, ((0, 0), (0, 3 - domain.axes))),
            "cells": cells.take(VTK_ORDER[domain.cell_type], axis=1),
        }
        if domain.tissue is not None:
            arrays["white"] = domain.cell_values(domain.tissue.white).astype(np.float32)
        attributes = {
            "format": FORMAT,
            "cell_type": domain.cell_type,
            "axes": domain.axes,
            "radial": domain.radial,
        }
        write_arrays(self._folder.path / MESH, domain.comm, arrays, attributes)

    def write_frame(self, times: Sequence[float], density: Array) -> None:
        """Add the density at the last of `times`."""
        path = self._folder.path / frame_name(len(times) - 1)
        attributes = {"format": FORMAT, "time": times[-1]}
        write_arrays(path, self._domain.comm, {"density": density}, attributes)
        self._folder.text("density.xdmf", self._index(times))

    def _index(self, times: Sequence[float]) -> str:
        domain, add = self._domain, ElementTree.SubElement
        nodes, cells = domain.node_count, domain.cell_count
        corners = len(VTK_ORDER[domain.cell_type])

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
            topology = add(grid, "Topology", TopologyType=_TOPOLOGY[domain.cell_type])
            topology.attrib.update(NumberOfElements=str(cells), NodesPerElement=str(corners))
            data(topology, f"{MESH}:/cells", f"{cells} {corners}", "Int", self._index_type.itemsize)
            geometry = add(grid, "Geometry", GeometryType="XYZ")
            data(geometry, f"{MESH}:/points", f"{nodes} 3", "Float", 8)
            field = add(grid, "Attribute", Name="density", AttributeType="Scalar", Center="Node")
            data(field, f"{frame_name(index)}:/density", str(nodes), "Float", 8)
            if domain.tissue is not None:
                field = add(grid, "Attribute", Name="white", AttributeType="Scalar", Center="Cell")
                data(field, f"{MESH}:/white", str(cells), "Float", 4)
        ElementTree.indent(root)
        return ElementTree.tostring(root, encoding="unicode", xml_declaration=True) + "\n"
