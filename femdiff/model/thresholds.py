"""The densities at which scans are usually taken to show a tumour, and their logits."""

from collections.abc import Sequence

import numpy as np

from meshes.parallel import Array

OEDEMA = 0.16  # the outline on T2 and FLAIR
CORE = 0.8  # the outline on T1 with contrast


def logit(densities: Sequence[float]) -> Array:
    """ln(ρ / (1 − ρ)). Importing SciPy's would slow the start of every run."""
    return np.log(densities) - np.log1p(np.negative(densities))
