"""Glioma cell migration with contact interactions, by finite elements."""

import lazy_loader

from . import clashes, old_names, preloading

__version__ = "0.3.0"

# __init__.pyi lists the public names. Each is imported on first use, so that `femdiff --help`
# starts neither NumPy nor MPI.
_load, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    if name in __all__ and (complaint := clashes.clash()):
        raise ImportError(complaint)
    return _load(name)


old_names.install()
preloading.install()
