"""The formulas of a case, which need no mesh to be read and checked."""

from meshes import InputError

from ..model.boundaries import Boundary
from ..model.equation import Model
from ..model.laws import Law, PowerLaw
from ..model.terms import Term, checked_parameters
from .complaints import about
from .schema import Case

_ANY_LAW = PowerLaw(0)


def bare_model(case: Case, law: Law = _ANY_LAW) -> Model:
    """The case's equation, but for what needs a domain."""
    with about(case.path, "parameters"):
        parameters = checked_parameters(case.parameters)
    own = case.model
    motility = 1.0 if own.motility is None else own.motility
    try:
        return Model(law, own.growth, motility, case.domain.grey_ratio, own.reaction, parameters)
    except InputError as error:  # which begins with its key
        raise InputError(f"{case.path}: model.{error}") from None


def terms_of(case: Case) -> list[Term]:
    """Those of the equation and of its boundaries."""
    model = bare_model(case)
    terms = model.terms()
    for name, given in case.boundary.items():
        with about(case.path, f"boundary.{name}"):
            terms.append(Boundary.of(name, given, model).term)
    return terms
