"""A tumour of which only the size is known, and which is taken for a ball."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from meshes import Domain, InputError
from meshes.parallel import Array

from ..equation import Model
from ..thresholds import CORE, OEDEMA, check_densities
from .front import Front
from .initial import Start, position_along


def ball_radius(volume: Any) -> Any:
    return np.cbrt(volume * (3 / (4 * math.pi)))


def ball_volume(radius: Any) -> Any:
    return 4 / 3 * math.pi * radius**3


@dataclass(frozen=True, eq=False)
class Sizes(Start):
    """The model's own front between two spheres about the origin, as for a `Segmentation`.

    A `core_radius` of None was not measured, and one of zero was looked for and not found.
    """

    radius: float
    core_radius: float | None = None
    core_density: float = CORE
    oedema_density: float = OEDEMA
    oedema_shift: float = 0.0
    core_shift: float = 0.0

    warnings = ()
    is_empty = False  # what a scan does not show may still be there

    def __post_init__(self) -> None:
        if (self.core_radius or 0) > self.radius * (1 + 1e-9):
            raise InputError(
                "The core is larger than the tumour, whose size includes it. Add it to that."
            )
        check_densities(self.oedema_density, self.core_density)

    @property
    def radii(self) -> dict[str, float]:
        if self.core_radius is None:
            return {"tumour": self.radius}
        return {"tumour": self.radius, "core": self.core_radius}

    def cavities(self, domain: Domain) -> tuple[None, None]:
        return None, None

    def front_on(self, domain: Domain) -> Front:
        distance = position_along(domain.points, "radius")
        depths = [self.radius - distance, (self.core_radius or 0) - distance]
        core = None if self.core_radius is None else self.core_radius > 0
        return Front(len(distance), np.arange(len(distance)), depths, domain.spacing, True, core)

    def on(self, domain: Domain, model: Model) -> Array:
        levels = self.oedema_density, self.core_density
        shifts = self.oedema_shift, self.core_shift
        return self.front_on(domain).density(model, domain, levels, shifts)
