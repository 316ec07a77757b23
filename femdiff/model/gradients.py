"""Which problems, and which changes of them, the adjoint can take gradients through."""

from collections.abc import Iterator, Sequence
from numbers import Real

from meshes import InputError

from .events import BUILT_IN, KINDS
from .problem import Problem


def _same(first: object, second: object) -> bool:
    """Equal if both are plain values, and otherwise the very same object."""
    if all(isinstance(value, Real | list | tuple | dict) for value in (first, second)):
        return first == second
    return first is second


def _differences(problem: Problem, other: Problem) -> Iterator[str]:
    """Those that the adjoint does not differentiate."""
    model, changed = problem.model, other.model
    for name in ("domain", "fixed", "times", "steady"):
        if not _same(getattr(problem, name), getattr(other, name)):
            yield f"a change of the {name}"
    if not _same(model.motility, changed.motility):
        yield "a change of motility"
    uniform = isinstance(model.growth, Real) and isinstance(changed.growth, Real)
    if not (uniform or _same(model.growth, changed.growth)):
        yield "a change of a growth rate that varies in space"
    if model.law.polynomials and not changed.law.polynomials:
        yield "a change to a law that is no polynomial"
    if list(map(type, problem.treatments)) != list(map(type, other.treatments)):
        yield "a change of the list of treatments"
    for treatment, perturbed in zip(problem.treatments, other.treatments, strict=False):
        for name, value in vars(treatment).items():
            if name not in treatment.differentiable and not _same(value, vars(perturbed).get(name)):
                yield f"a change of the {name} of {treatment.kind}"


def check_differentiable(problem: Problem, perturbed: Sequence[Problem] = ()) -> None:
    """Refuse whatever the adjoint would pass over, and so give a wrong gradient for."""
    causes = [cause for other in perturbed for cause in _differences(problem, other)]
    if problem.fixed:
        causes.append("a fixed boundary")
    for treatment in problem.treatments:
        # Ours read ρ only to pick cells, and a small change of ρ picks the same ones.
        if treatment.reads_density and type(treatment) not in (KINDS[kind] for kind in BUILT_IN):
            causes.append(f"the treatment {type(treatment).__name__}, whose jump may depend on ρ")
    if causes:
        raise InputError(f"A calibration cannot take gradients through {causes[0]}. Remove it.")
