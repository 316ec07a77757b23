"""The automaton of Deroulers et al. (2009), and what derives from its rule.

Lengths are in lattice steps and times in automaton steps. Bad input raises ValueError.
"""

from .derivation import derive
from .ensemble import Ensemble
from .estimates import Estimate
from .layers import Layers
from .meanfield import mean_field, steady_mean_field
from .measuring import measure_diffusivity
from .radii import effective_radii
from .rule import Rule
from .shapes import ball, box, cylinder, disk
from .sites import Sites
from .steady import steady_state
from .tracking import Tracks, track
from .transient import simulate
from .variational import variational_bound

__all__ = [
    "Ensemble",
    "Estimate",
    "Layers",
    "Rule",
    "Sites",
    "Tracks",
    "ball",
    "box",
    "cylinder",
    "derive",
    "disk",
    "effective_radii",
    "mean_field",
    "measure_diffusivity",
    "simulate",
    "steady_mean_field",
    "steady_state",
    "track",
    "variational_bound",
]
