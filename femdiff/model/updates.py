"""When a run's deformation is brought up to date."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from meshes.limits import check_size
from meshes.parallel import Array


@dataclass(frozen=True)
class Updates:
    """From each of the `times` to the next, the tissue lies as is foreseen for halfway between.

    That is the midpoint rule, of second order. At the `exact` ones it first catches up.
    """

    times: Sequence[float] = ()
    exact: Sequence[float] = ()

    @classmethod
    def every(cls, interval: float, begin: float, exact: Sequence[float]) -> "Updates":
        """Evenly from each of the rising `exact` times to the next, and no further apart."""
        check_size("FRAMES", max(exact) / interval, "updates", "Lengthen mechanics.interval")
        times = [begin]
        for time in (time for time in exact if time > begin):
            count = math.ceil((time - times[-1]) / interval * (1 - 1e-9))
            times += np.linspace(times[-1], time, count + 1)[1:].tolist()
        return cls(times, exact)

    def lead(self, time: float) -> float:
        """How far to look ahead from that time; zero if it has no update."""
        if time not in self.times[:-1]:
            return 0.0
        return (self.times[self.times.index(time) + 1] - time) / 2

    def every_other(self) -> "Updates":
        return Updates(sorted({self.times[0], *self.times[::-2]}), self.exact)

    @property
    def up_to_date(self) -> Array:
        """The times at which the deformation is that of the density."""
        return np.union1d(np.add(self.times[:-1], self.times[1:]) / 2, self.exact)
