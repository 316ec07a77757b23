"""The discrete adjoint of a step of TR-BDF2.

Let f = dρ/dt and τ = d dt. A step is

    x₂ = s + τ f(x₂), where s = x₁ + τ f(x₁),
    x₃ = x₁ + w dt (f(x₁) + f(x₂)) + τ f(x₃).

The transpose of a stage's Jacobian is B + D K. Divided by D it is the symmetric matrix of the step
itself, so the same iterations solve it. The repair of the bounds counts as the identity.
"""

from collections.abc import Sequence

import numpy as np

from meshes.parallel import Array, allreduce, any_rank

from ..errors import SolverError
from ..model.problem import Problem
from .generation import generate
from .krylov import Krylov, scalar_sweeps
from .linear import KrylovSelector, KrylovSettings
from .operator import Operator
from .stepper import DIAGONAL, WEIGHT
from .tabulation import Tabulation

_MOST_CORRECTIONS = 30


def _coefficients(problem: Problem) -> Array:
    """Φ's coefficients of ρ to ρ⁵, if it is a polynomial."""
    found = np.zeros(5)
    if polynomials := problem.model.law.polynomials:
        found[: len(polynomials[1]) - 1] = polynomials[1][1:]
    return found


class Adjoint:
    """Takes ∂J/∂ρ back through steps on one operator, within `check_differentiable`.

    Attributes:
        changes: this rank's part of the change in J, to first order, if the steps so far had been
            those of each of the `perturbed` problems.
    """

    def __init__(self, problem: Problem, operator: Operator, perturbed: Sequence[Problem]) -> None:
        self._loops = operator.loops(__file__)
        self._problem = problem
        self.operator = operator
        self._krylov = Krylov(operator, scalar_sweeps(operator.comm))
        self._selector = KrylovSelector(operator)
        self._z, self._scaled = operator.stiffness.vector(), operator.stiffness.vector()
        self._flow, self._back, self._inverse = (operator.zeros() for _ in range(3))
        own = _coefficients(problem)
        self._slopes = np.array([_coefficients(other) - own for other in perturbed]).reshape(-1, 5)
        self._reactions = {
            k: generate(other.model.reaction_term, operator.sources.arguments.arrays)[1]
            for k, other in enumerate(perturbed)
            if other.model.reaction_term != problem.model.reaction_term
        }
        self._other = operator.zeros(), operator.zeros()  # Φ and D under a perturbed law
        self._laws = {
            k: Tabulation(other.model.law, operator.comm)
            for k, other in enumerate(perturbed)
            if not operator.law.polynomials and other.model.law is not operator.law
        }
        self.changes = np.zeros(len(perturbed))

    def _transposed(self, x: Array, tau: float, rhs: Array) -> Array:
        operator = self.operator
        sums = np.zeros(8)
        self._z.scatter_forward()
        stage = x, self._z.array, tau, rhs, operator.live.diagonal
        outputs = self._flow, self._back, self._inverse, self._scaled.array, sums
        self._loops.transposed(operator.live.rows, operator.coefficients, *stage, *outputs)
        return sums

    def _count(self, x: Array, sums: Array, factor: float) -> None:
        """Add `factor` z · M δf(x) to the changes."""
        z = self._z.array[: len(x)]
        changes = self._slopes @ sums[1:6]
        for k, arguments in self._reactions.items():
            rows = self.operator.live.rows
            changes[k] += self._loops.weighted_reaction(rows, arguments, x, z) - sums[0]
        for k, tabulation in self._laws.items():
            tabulation.fill(self.operator.live.rows, x, *self._other)
            changes[k] += self._flow @ (self._other[0] - self.operator.potential)
        self.changes += factor * changes

    def _stage(self, x: Array, tau: float, rhs: Array) -> Array:
        """(1 − τ ∂f/∂ρ)⁻ᵀ rhs."""
        operator = self.operator
        settings = self._selector.settings(tau)
        if settings.preconditioner != "jacobi":
            settings = KrylovSettings("jacobi", 1e-3)
        operator.tabulate(x)
        z = np.divide(rhs, operator.mass, out=self._z.array[: len(x)])
        for _ in range(_MOST_CORRECTIONS):
            sums = self._transposed(x, tau, rhs)
            residual, size = allreduce(operator.comm, sums[6:])
            if residual <= self._problem.numerics.tolerance**2 * size:
                self._count(x, sums, tau)
                return operator.mass * z
            change = self._krylov.solve(settings, self._inverse, self._scaled)[0]
            if any_rank(operator.comm, change is None):
                break
            operator.combine((1, z), (1, change), out=z)  # type: ignore[arg-type]
        raise SolverError("The adjoint of a step did not converge. Give a shorter time.step.")

    def back(self, later: Array, dt: float, stages: Sequence[Array]) -> Array:
        """∂J/∂ρ before a step, from that after it."""
        operator = self.operator
        first, middle, last = stages
        tau = DIAGONAL * dt
        of_last = self._stage(last, tau, later)
        # f(x₂) is (x₂ − s) / τ, which saves a product with the Jacobian.
        of_middle = operator.combine((WEIGHT * dt / tau, of_last))
        of_start = operator.combine((1, self._stage(middle, tau, of_middle)), (-1, of_middle))
        of_rate = operator.combine((WEIGHT * dt, of_last), (tau, of_start))
        np.divide(of_rate, operator.mass, out=self._z.array[: len(first)])
        operator.tabulate(first)
        self._count(first, self._transposed(first, 0.0, of_rate), 1.0)
        return operator.combine((1, of_last), (1, of_start), (1, self._back))
