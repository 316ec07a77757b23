"""The domains on which cells move: shapes, meshes from files, and brains from scans.

This package is part of femdiff. A domain is shared among the ranks of its communicator.
"""

import lazy_loader

# __init__.pyi lists the public names.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
