"""The densities at which scans are usually taken to show a tumour, and their logits."""

from collections.abc import Sequence

import numpy as np

from meshes.errors import InputError, number
from meshes.parallel import Array

OEDEMA = 0.16  # the outline on T2 and FLAIR
CORE = 0.8  # the outline on T1 with contrast


def logit(densities: Sequence[float]) -> Array:
    """ln(ρ / (1 − ρ)). Importing SciPy's would slow the start of every run."""
    return np.log(densities) - np.log1p(np.negative(densities))


def check_densities(oedema: float, core: float) -> None:
    if not 0 < number("oedema_density", oedema) < number("core_density", core) < 1:
        raise InputError("The densities must satisfy 0 < oedema_density < core_density < 1.")
