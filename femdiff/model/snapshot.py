"""All that a run's future depends on, in blocks, and so the same on any number of ranks."""

from dataclasses import dataclass, field

from meshes.parallel import Array

from .frame import Frame
from .march import PlannedJumps


@dataclass(frozen=True)
class StepHistory:
    """What the last step left for the next, as in the stepper's `State`."""

    rate: Array
    acceleration: Array
    sources: list[float]  # of the rate, summed over ranks
    floor: float
    step: float


@dataclass(frozen=True)
class WindowState:
    """Where a run that is restricted to its live nodes stands."""

    live: Array | None = None  # flags on nodes
    region: Array | None = None  # flags on the cells that are assembled; None for all
    misses: int = 0  # how often the region was too small
    margin: int | None = None  # live layers around the tumour; None until they have been woken


@dataclass(frozen=True)
class Snapshot:
    """A frame and its time are enough to begin. With the rest, a run goes on as it would have."""

    frame: Frame
    time: float = 0.0
    plans: PlannedJumps = field(default_factory=dict)
    window: WindowState = WindowState()
    history: StepHistory | None = None
