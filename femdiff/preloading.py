"""Lets a user import DOLFINx after femdiff, although femdiff loads nothing when it is imported.

DOLFINx from pip finds its MPI library only if mpi4py was loaded first, and its HDF5 would capture
h5py.
"""

import sys


class _Preloader:
    """A finder that finds nothing, but prepares the libraries when DOLFINx is first looked for."""

    def __init__(self) -> None:
        self._is_done = False

    def find_spec(self, name: str, path: object = None, target: object = None) -> None:
        if name in ("dolfinx", "petsc4py") and not self._is_done:
            self._is_done = True
            from meshes.parallel.libraries import order_libraries

            order_libraries()


def install() -> None:
    sys.meta_path.insert(0, _Preloader())
