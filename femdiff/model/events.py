"""What a treatment is to either engine: jumps of the state, and a rate of killing between them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from meshes import Domain, Image, InputError
from meshes.errors import number
from meshes.parallel import Array

from .frame import Frame

BUILT_IN = "resection", "radiation", "chemotherapy"
KINDS: dict[str, type["Treatment"]] = {}  # that a case can name


@dataclass(frozen=True, eq=False)
class Jump:
    """What a `Treatment` does at once: ρ becomes `survival` · ρ, and then the `cavity` is emptied.

    Args:
        survival: the share of the cells that live on, from 0 to 1. It is one number, or an array
            with a value for each of this rank's nodes.
        cavity: a flag for each of this rank's mesh cells that is removed for good.

    Example:
        >>> class Halving(femdiff.Treatment):
        ...     times = [1, 2]
        ...
        ...     def apply(self, frame, domain):
        ...         return femdiff.Jump(survival=0.5)
        >>> model, line = femdiff.Model(femdiff.ContactLaw(p=0.5)), meshes.box(1, 0.25)
        >>> print(femdiff.solve(model, line, initial=1, treatments=Halving(), times=3).mass)
        0.25
    """

    survival: Array | float | None = None
    cavity: Array | None = None
    # 1 − survival on mesh cells, where a field's edge is sharp. The automaton prefers it.
    _killed: Array | None = field(default=None, repr=False)
    _state: Frame | None = field(default=None, repr=False)  # a scan's, which replaces the run's


class Treatment:
    """The base of all treatments. Subclass it for a kind of your own.

    Give the subclass its `times`, and override at least one of the methods below. They get this
    rank's part of the state, and must keep none of their own: a run calls them again on a coarser
    mesh, and a restart calls them on a new object. docs/patients.md tells how a case names yours.
    Leave the names `check`, `images` and `reads_density` to femdiff, and any that begin with
    `is_` or `_`.

    Attributes:
        times: when it is given. Steps land on each of these.
        kind: its name in a case, a summary and a report; by default its parent's, or for a
            direct subclass the name of the class in lower case.
        removes: whether it is surgery, which the forecast of a usual patient takes in full.
        sensitivity: factors on its exponent of killing, by the names of populations. The others
            have 1.
        into: the name of a population that the cells it kills turn into, in place of vanishing.
            That population is spared.

    Methods:
        apply: what it does at each of its times.
        plan: the same, but settled once.
        exposure: how it kills between those times.

    Example:
        >>> class Hypoxic(femdiff.Treatment):  # kills less where the cells are dense
        ...     times = [1]
        ...
        ...     def apply(self, frame, domain):
        ...         return femdiff.Jump(survival=0.5 + 0.5 * frame.density)
        >>> model, line = femdiff.Model(femdiff.ContactLaw(p=0.5)), meshes.box(1, 0.25)
        >>> result = femdiff.solve(model, line, initial=0.6, treatments=Hypoxic(), times=2)
        >>> print(round(result.mass, 3), result.summary["events"][0]["kind"])
        0.48 hypoxic
    """

    kind: ClassVar[str] = ""
    removes: ClassVar[bool] = False
    is_scan: ClassVar[bool] = False  # whether it only takes up what a scan shows
    _responses: ClassVar[tuple[str, ...]] = ()  # the fields that a calibration can free
    _plan: Jump | None = None  # on the copy that a run applies

    sensitivity: Mapping[str, float] | None = None
    into: str | None = None

    if TYPE_CHECKING:  # a subclass may have a field or a property

        @property
        def times(self) -> Sequence[float]: ...

    def __init_subclass__(cls, listed: bool = True) -> None:
        cls.kind = cls.kind or cls.__name__.casefold()
        if listed and "kind" in vars(cls) and cls.kind not in KINDS.keys() & BUILT_IN:
            KINDS[cls.kind.casefold()] = cls

    def apply(self, frame: Frame, domain: Domain) -> Jump:
        """The jump at one of its times, from the `frame` just before. By default it is the plan."""
        return Jump() if self._plan is None else self._plan

    def plan(self, frame: Frame, domain: Domain) -> Jump | None:
        """The jump for all of its times, from the `frame` at the first. Checkpoints keep it."""
        return None

    def exposure(self, start: float, elapsed: ArrayLike) -> Array:
        """∫c from `start` over each `elapsed` time, where cells die everywhere at the rate c(t).

        None of the treatment's times lies within such a span, but at its ends.
        """
        return np.zeros(np.shape(elapsed))

    def check(self, domain: Domain) -> None:
        """Refuse a domain that it does not fit."""

    def _overrides(self, method: str) -> bool:
        return getattr(type(self), method) is not getattr(Treatment, method)

    @property
    def is_instant(self) -> bool:
        return self._overrides("apply") or self._overrides("plan")

    @property
    def is_gradual(self) -> bool:
        return self._overrides("exposure")

    @property
    def reads_density(self) -> bool:
        """Whether its jumps may depend on ρ."""
        return self.is_instant

    def images(self) -> dict[str, Image]:
        """Its `mask` and its `dose_map`, where it has those as images."""
        values = {name: getattr(self, name, None) for name in ("mask", "dose_map")}
        return {name: value for name, value in values.items() if isinstance(value, Image)}


def check_times(times: Sequence[float]) -> None:
    if np.ndim(times) != 1 or not len(times):
        raise InputError("A treatment needs a list of at least one time, as in [30].")
    for time in times:
        number("times", time)


def check_treatment(treatment: object, domain: Domain) -> None:
    name = type(treatment).__name__
    if not isinstance(treatment, Treatment):
        raise InputError(f"A {name} is no treatment. Make it a subclass of femdiff.Treatment.")
    if not (treatment.is_instant or treatment.is_gradual):
        raise InputError(f"The treatment {name} does nothing. Override apply, plan or exposure.")
    if not hasattr(treatment, "times"):
        raise InputError(f"The treatment {name} has no times. Give it a list of them.")
    check_times(treatment.times)
    treatment.check(domain)
