"""Ranks and processes: arrays in blocks, exchanges, launchers and native libraries."""

import lazy_loader

# On first use, since `launchers` must run before MPI starts.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
