"""How tissue swells with a tumour, and how stiff it is."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field

from meshes.errors import InputError, number, positive

Modulus = float | Mapping[str, float] | None
# Young's modulus in Pa and Poisson's ratio, as in GLIA (Subramanian, Gholami and Biros, 2019).
BRAIN = {"tissue": (2100.0, 0.4), "tumour": (8000.0, 0.45), "fluid": (100.0, 0.1)}
SPACING = 5.0  # mm
DURA = 100.0  # Pa/mm
_MOST_POISSON = 0.49  # beyond which elements of first order lock


@dataclass(frozen=True)
class Mechanics:
    """The mass effect of a tumour, for the `mechanics` of a `Model`.

    Tissue that has gained the mass m − m₀ in a unit of its starting volume would swell by the
    factor 1 + β (m − m₀) if it were free. It is a compressible neo-Hookean solid at rest, and
    carries the cells with it. docs/methods.md has the equations.

    Args:
        swelling: β. With 0 the cells only fill gaps, and with 1 each adds its whole packed volume.
        young: Young's modulus, in Pa. It is one number, or a mapping from "tissue", "tumour", the
            names of regions, and in a brain "fluid". The default is 2100, and in a brain 8000 for
            the tumour and 100 for the fluid.
        poisson: Poisson's ratio, likewise. The default is 0.4, and in a brain 0.45 and 0.1.
        held: the boundaries that do not move. By default the whole surface is held, as by a skull.
        spacing: of a brain's own mesh for the mechanics; by default 5 mm, or the domain's if more.
        interval: the time from one update of the deformation to the next. The default is 1/r, or
            without growth a tenth of the run. Each saved time has one too.
        dura_stiffness: the stress that moves the falx or the tentorium by a unit of length. The
            default is 100 Pa/mm.

    Example:
        >>> # Cells that double in a free ball make it a quarter larger, and are diluted by that.
        >>> mechanics = femdiff.Mechanics(swelling=1, held=[])
        >>> law = femdiff.ContactLaw(p=0.5, lattice="fcc")
        >>> model = femdiff.Model(law, 1, reaction="growth * rho", mechanics=mechanics)
        >>> ball = meshes.ball(1, 0.1, radial=True)
        >>> result = femdiff.solve(model, ball, initial=0.25, times=np.log(2))
        >>> jacobian = result.summary["mechanics"]["least_jacobian"]
        >>> print(round(jacobian, 2), round(result.summary["max"], 2))
        1.25 0.4
    """

    swelling: float
    _: KW_ONLY
    young: Modulus = field(default=None, hash=False)
    poisson: Modulus = field(default=None, hash=False)
    held: Sequence[str] | None = field(default=None, hash=False)
    spacing: float | None = None
    interval: float | None = None
    dura_stiffness: float | None = None

    def __post_init__(self) -> None:
        number("swelling", self.swelling, 0)
        for value in _by_material(self.young).values():
            positive("young", value)
        for value in _by_material(self.poisson).values():
            number("poisson", value, 0, _MOST_POISSON)
        for key in ("spacing", "interval"):
            if getattr(self, key) is not None:
                positive(key, getattr(self, key))
        number("dura_stiffness", self.dura_stiffness or 0, 0)
        if isinstance(self.held, str):
            object.__setattr__(self, "held", [self.held])
        if not isinstance(self.held, list | tuple | None):
            raise InputError("held must be a list of the names of boundaries.")

    @property
    def materials(self) -> list[str]:
        """Those that are named, in their order."""
        return list(dict.fromkeys([*_by_material(self.young), *_by_material(self.poisson)]))

    def lame(self, material: str, in_brain: bool) -> tuple[float, float]:
        """λ and μ. What a material does not have of its own, it takes from the tissue."""
        found = []
        for k, given in enumerate((self.young, self.poisson)):
            known = {name: own[k] for name, own in BRAIN.items() if in_brain or name == "tissue"}
            if not isinstance(given, Mapping | None):
                known = {}
            known |= _by_material(given)
            found.append(known.get(material, known["tissue"]))
        young, poisson = found
        return young * poisson / (1 + poisson) / (1 - 2 * poisson), young / 2 / (1 + poisson)


def _by_material(given: Modulus) -> dict[str, float]:
    if isinstance(given, Mapping):
        return {str(name): value for name, value in given.items()}  # a tag names a region
    return {} if given is None else {"tissue": given}
