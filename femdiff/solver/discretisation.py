"""All that the stepper, Newton's method and the window may know of an equation on a patch.

The unknowns are an array with a row for each node: one density, or the fields of a system.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from meshes.parallel import Array

from ..model.events import Treatment
from ..model.frame import Frame
from ..model.march import Mass
from ..model.problem import Problem
from ..native import Loops
from .live import LiveNodes
from .matrices import Matrices
from .stiffness import Stiffness, Vector

MAX_NEWTON = 12
Factor = Any  # a number; or in a system, perhaps a matrix that acts on each node's fields
Multiple = tuple[Factor, Array]


@dataclass
class Rate:
    """du/dt at each node, and this rank's share of the sources of ∫u that it adds up to.

    The sources are the reaction, then the inflow through each boundary of the problem, and in a
    system last the transitions.
    """

    density: Array
    sources: Array


@dataclass(frozen=True)
class Prediction:
    """A stage's start as a sum of three vectors, and what its guess adds of the last two."""

    vectors: tuple[Array, Array, Array]
    start: tuple[Factor, Factor, Factor] = (1, 0, 0)
    guess: tuple[Factor, Factor] = (0, 0)


def four_terms(terms: Sequence[Multiple]) -> list[Any]:
    """As the loops take them."""
    return [part for term in (*terms, *[(0.0, terms[0][1])] * (4 - len(terms))) for part in term]


class Limits(NamedTuple):
    """Of the unknowns of a node. The first `cells` of them add up to at most 1."""

    cells: int = 1
    floors: Array = np.zeros(1)
    scales: Array = np.ones(1)  # typical values

    @property
    def code(self) -> str:
        return f"#define FIELDS {len(self.floors)}\n#define CELLS {self.cells}\n"


class Discretisation(ABC):
    """A problem on assembled matrices, at one `time`.

    With flags for the `live` nodes, it works on those alone, and nodal values are zero elsewhere.

    Attributes:
        kinetics: over the whole domain, so that the steps do not depend on where the patch ends.
        fixed: indexes the unknowns that boundaries hold, at the values `fixed_density`.
        pace: a factor of κ that is applied to the law and not to K.
    """

    fixed: Any
    fixed_density: Array
    pace = 1.0
    limits = Limits()

    def __init__(
        self, problem: Problem, matrices: Matrices, live: Array | None, time: float
    ) -> None:
        self.problem = problem
        self.matrices = matrices
        self.comm = problem.domain.comm
        self.kinetics = problem.kinetics
        self.time = time
        self.mass = matrices.mass
        self.stiffness = matrices.stiffness
        self.live = LiveNodes(self.stiffness, matrices.rim, live)

    def move_to(self, time: float) -> None:
        """Take the terms at another time."""
        if not self.problem.is_autonomous and time != self.time:
            self._set_time(time)

    @abstractmethod
    def _set_time(self, time: float) -> None: ...

    @abstractmethod
    def unknowns(self, frame: Frame) -> Array: ...

    @abstractmethod
    def frame(self, density: Array, cavity: Array | None) -> Frame: ...

    @abstractmethod
    def zeros(self) -> Array: ...

    @abstractmethod
    def vector(self) -> Vector:
        """With room for ghosts."""

    @abstractmethod
    def diffusions(self) -> list[tuple[float, Stiffness]]:
        """Each matrix, with the largest diffusivity that multiplies it."""

    @abstractmethod
    def rate(self, density: Array) -> Rate: ...

    @abstractmethod
    def held_at(self, time: float) -> Array:
        """The `fixed_density` of any time."""

    @abstractmethod
    def through_fixed(self, change: Array) -> Array:
        """For each source, this rank's mass in a `change` of the fixed unknowns."""

    @abstractmethod
    def beyond_bounds(self, density: Array) -> tuple[Array, Array]:
        """The nodes that a source may have driven out of bounds, and their unknowns within them."""

    @abstractmethod
    def sources_at(self, nodes: Array, density: Array) -> Array:
        """[source, node]: the mass that each brings in unit time, if those nodes have that."""

    @abstractmethod
    def treated(self, density: Array, survival: Array | float, treatment: Treatment) -> Array: ...

    @abstractmethod
    def combine(self, *terms: Multiple, out: Array | None = None) -> Array:
        """The sum of up to four terms."""

    @abstractmethod
    def size(self, density: Array, floor: float) -> float:
        """The norm that errors in such a state are measured against."""

    @abstractmethod
    def norm(self, *terms: Multiple) -> float:
        """(∫ v²)^½, of the same sum as in `combine`."""

    @abstractmethod
    def integral(self, values: Array) -> Mass: ...

    @abstractmethod
    def highest(self, density: Array) -> float:
        """The largest ρ."""

    def cells(self, density: Array, field: int | None = None) -> Array:
        """ρ or one population's density at each node, until the next call."""
        return density

    def activity(self, values: Array, time: float) -> Array:
        """A number for each node, which is as small as its departure from empty tissue."""
        return values


class ImplicitStage(ABC):
    """The equation x = start + τ du/dt, which is to be met to `target` in the operator's norm.

    Attributes:
        rate: at x, after `evaluate`.
        inverse: of the Jacobian's diagonal, as the `sweeps` of krylov.c take it.
        scaled: the residual times that, with room for ghosts.
        is_symmetric: whether the Jacobian is.
    """

    operator: Any
    x: Array
    rate: Rate
    target: float
    inverse: Any
    scaled: Vector
    sweeps: Loops
    is_symmetric: bool

    @abstractmethod
    def begin(self, prediction: Prediction, tau: float, target: float, change: Array) -> None:
        """The rate will be put in `change`."""

    @abstractmethod
    def evaluate(self) -> float:
        """Find the rate at x, and return the defect."""

    @abstractmethod
    def linearise(self, evaluated: bool) -> None: ...

    @abstractmethod
    def correct(self, change: Array, density: Array) -> None:
        """Take a solution of the linear system away from a density."""

    # The rest serves PETSc's SNES, whose arrays are flat.

    @abstractmethod
    def matrix(self) -> Any:
        """A new one, for the nodes that are live now."""

    @abstractmethod
    def residual(self, x: Array, out: Array) -> float:
        """Move to x, and return the defect."""

    @abstractmethod
    def jacobian(self, matrix: Any) -> None:
        """At the last residual's x."""

    @abstractmethod
    def to_unknowns(self, step: Array) -> None:
        """Turn a solution of the linear system into a change of x, in place."""
