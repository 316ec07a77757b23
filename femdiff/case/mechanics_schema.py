"""The table of a case file that describes the mass effect."""

from typing import Annotated

from pydantic import BeforeValidator

from .values import Duration, Length, Listed, NotNegative, Number, Section, plain_number


def _modulus(value: object) -> object:
    if isinstance(value, dict):
        return {str(name): plain_number(each) for name, each in value.items()}
    return plain_number(value)


Modulus = Annotated[float | dict[str, float], BeforeValidator(_modulus)]


class MechanicsSection(Section):
    """With this table, [the tumour moves the tissue](mechanics.md).

    Attributes:
        swelling: The volume that tissue gains for each unit of mass that the tumour gains. With 0
            the cells only fill gaps, and with 1 each adds its whole packed volume.
        young: Young's modulus in Pa, or a table of those for `tissue`, `tumour`, the regions of a
            mesh, and a brain's `fluid`. The default is 2100, and in a brain 8000 for the tumour and
            100 for the fluid.
        poisson: Poisson's ratio, likewise. The default is 0.4, and in a brain 0.45 and 0.1.
        held: The boundaries that do not move. By default the whole surface is held.
        spacing: The size of the cells of a brain's own mesh for this. The default is 5 mm, or
            the domain's spacing if that is more.
        interval: The time from one update of the deformation to the next. The default is 1/r, or
            without growth a tenth of the run.
        dura_stiffness: The stress in Pa that moves the falx or the tentorium by a unit of
            length. The default is 100 Pa for a mm.
    """

    swelling: Annotated[Number, NotNegative]
    young: Modulus | None = None
    poisson: Modulus | None = None
    held: Annotated[list[str], Listed] | None = None
    spacing: Length | None = None
    interval: Duration | None = None
    dura_stiffness: Annotated[Number, NotNegative] | None = None
