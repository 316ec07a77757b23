"""The formulas of a case, which need no mesh to be read and checked."""

from typing import Any

from meshes import InputError

from ..model.boundaries import Boundary
from ..model.equation import Model
from ..model.laws import Law, PowerLaw
from ..model.mechanics import Mechanics
from ..model.populations import Population, Substance, Transition, check_names
from ..model.system.equations import System
from ..model.terms import Term, checked_parameters
from .complaints import about
from .population_schema import PopulationSection
from .schema import Case

_ANY_LAW = PowerLaw(0)


def _population(given: PopulationSection) -> Population:
    keys = given.model_dump(include={"motility", "reaction", "share", "climbs"}, exclude_none=True)
    if given.diffusivity == 0:
        keys["motility"] = 0.0
    start = given.initial and given.initial.formula
    return Population(
        given.name, None, given.growth, initial=start, fixed=given.boundary or {}, **keys
    )


def _parts(case: Case) -> dict[str, Any]:
    with about(case.path):
        names = [each.name for given in (case.population, case.substance) for each in given]
        check_names(names, case.parameters)
    if case.transition and not case.population:
        raise InputError(f"{case.path}: transition: there are no populations. Add [[population]].")
    if case.model.mixing and not case.population:
        raise InputError(f"{case.path}: model.mixing: there are no populations. Remove this key.")
    with about(case.path, "mechanics"):
        mechanics = case.mechanics and Mechanics(**case.mechanics.model_dump())
    return {
        "mechanics": mechanics,
        "populations": [_population(given) for given in case.population],
        "transitions": [Transition(getattr(t, "from"), t.to, t.rate) for t in case.transition],
        "substances": [
            Substance(
                given.name,
                given.diffusivity,
                initial=given.initial or 0.0,
                reaction=given.reaction,
                fixed=given.boundary or {},
            )
            for given in case.substance
        ],
        "mixing": case.model.mixing or Model.mixing,
    }


def bare_model(case: Case, law: Law = _ANY_LAW) -> Model:
    """The case's equation, but for what needs a domain."""
    with about(case.path, "parameters"):
        parameters = checked_parameters(case.parameters)
    own = case.model
    further = {"reaction": own.reaction, "parameters": parameters, **_parts(case)}
    motility = 1.0 if own.motility is None else own.motility
    try:
        return Model(law, own.growth, motility, case.domain.grey_ratio, **further)
    except InputError as error:  # which begins with its key
        raise InputError(f"{case.path}: model.{error}") from None


def terms_of(case: Case) -> list[Term]:
    """Those of the equation and of its boundaries."""
    model = bare_model(case)
    terms = model.terms()
    for name, given in case.boundary.items():
        with about(case.path, f"boundary.{name}"):
            terms.append(Boundary.of(name, given, model).term)
    if not model.names:
        return terms
    with about(case.path):
        system = System(model, case.boundary)
    return [*system.terms, *system.start_terms]
