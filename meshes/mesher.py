"""Running gmsh, which is serial, and reading its mesh."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from .parallel import Array


@contextmanager
def gmsh_model() -> Iterator[Any]:
    """The gmsh module with a fresh, silent model."""
    try:
        import gmsh
    except OSError as error:
        raise RuntimeError(
            f"gmsh cannot load a system library ({error}). On Debian or Ubuntu: apt-get install "
            "libglu1-mesa libgl1 libgomp1 libxcursor1 libxft2 libxinerama1 libxrender1."
        ) from None
    ours = not gmsh.isInitialized()
    if ours:
        gmsh.initialize(readConfigFiles=False, interruptible=False)
    previous = gmsh.model.getCurrent()
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.model.add("femdiff")
        yield gmsh
    finally:
        if ours:
            gmsh.finalize()
        else:
            gmsh.model.remove()
            gmsh.model.setCurrent(previous)


def simplex_mesh(gmsh: Any, dim: int) -> tuple[Array, Array]:
    """The points and the triangles or tetrahedra of the model."""
    tags, coordinates, _ = gmsh.model.mesh.getNodes()
    _, nodes = gmsh.model.mesh.getElementsByType({2: 2, 3: 4}[dim])
    used = np.zeros(tags.max(initial=0) + 1, dtype=bool)
    used[nodes] = True
    points = np.empty((len(used), 3))
    points[tags] = coordinates.reshape(-1, 3)
    return points[used], (np.cumsum(used) - 1)[nodes].reshape(-1, dim + 1)
