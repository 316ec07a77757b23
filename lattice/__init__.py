"""The automaton of Deroulers et al. (2009), and what derives from its rule.

This package is part of femdiff, but needs neither MPI nor DOLFINx. Lengths are in lattice steps and
times in automaton steps, so D is in a²/step. Bad input raises ValueError.
"""

import lazy_loader

# __init__.pyi lists the public names.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
