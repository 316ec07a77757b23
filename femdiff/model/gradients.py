"""Which problems, and which changes of them, the adjoint can take gradients through."""

from collections.abc import Iterator, Sequence
from numbers import Real

from meshes import InputError

from .formulas import AXES, Formula
from .problem import Problem
from .terms import FormulaTerm


def _same(first: object, second: object) -> bool:
    """Equal if both are plain values, and otherwise the very same object."""
    if all(isinstance(value, Real | str | list | tuple | dict) for value in (first, second)):
        return first == second
    return first is second


def _jumps(part: Formula) -> bool:
    return part.head == "step" and not part.names <= {*AXES}


def _differences(problem: Problem, other: Problem) -> Iterator[str]:
    """Those that the adjoint does not differentiate."""
    model = problem.model
    changed = other.model
    for name in ("domain", "fixed", "times", "steady"):
        if not _same(getattr(problem, name), getattr(other, name)):
            yield f"a change of the {name}"
    for name in ("motility", "grey_ratio", "reaction"):
        if not _same(getattr(model, name), getattr(changed, name)):
            yield f"a change of {name}"
    formulas = isinstance(model.growth, str) or isinstance(model.motility, str)
    if formulas and model.terms()[1:] != changed.terms()[1:]:
        yield "a change of a parameter of growth or motility"
    uniform = isinstance(model.growth, Real) and isinstance(changed.growth, Real)
    if not (uniform or _same(model.growth, changed.growth)):
        yield "a change of a growth rate that varies in space"
    if model.law.polynomials and not changed.law.polynomials:
        yield "a change to a law that is no polynomial"


def check_differentiable(problem: Problem, perturbed: Sequence[Problem] = ()) -> None:
    """Refuse whatever the adjoint would pass over, and so give a wrong gradient for."""
    causes = [cause for other in perturbed for cause in _differences(problem, other)]
    if problem.fixed:
        causes.append("a fixed boundary")
    if not problem.is_autonomous:
        causes.append("a term that changes in time")
    for term in problem.terms():
        if not isinstance(term, FormulaTerm) or any(map(_jumps, term.formula.walk())):
            causes.append(f"a {term.key} that is a function, or steps with rho or a parameter")
    if any(each.treatments for each in (problem, *perturbed)):
        causes.append("a treatment")
    if causes:
        raise InputError(f"A calibration cannot take gradients through {causes[0]}. Remove it.")
