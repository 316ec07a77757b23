"""Glioma cell migration with contact interactions, by finite elements."""

import lazy_loader

from . import old_names

__version__ = "0.1.0"

# __init__.pyi lists the public names. Each is imported on first use, so that `femdiff --help`
# starts neither NumPy nor MPI.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

old_names.install()
