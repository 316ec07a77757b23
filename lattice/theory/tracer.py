"""How much more slowly marked cells mix than the mean field has it."""

from typing import Any

MIXINGS = "tracer", "mean-field"
# The correlation factor of a tracer's hops on a nearly full lattice.
_WHEN_FULL = {"hex": 0.560, "fcc": 0.781, "hcp": 0.781}


def tracer_factor(lattice: str, density: Any) -> Any:
    """Nakazato and Kitahara's f(ρ), which falls from 1 on an empty lattice."""
    alpha = (1 - _WHEN_FULL[lattice]) / (1 + _WHEN_FULL[lattice])
    return (1 - alpha) * (2 - density) / (2 - density - alpha * (2 - 3 * density))
