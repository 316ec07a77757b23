"""A wound's width, or a spheroid's radius, over time."""

import numpy as np

from meshes import InputError
from meshes.parallel import Array

from ...model.starts.initial import Initial, Tabulated
from ...notices import notice
from ...results.fit import Values
from .assay import Assay, Start
from .observations import Observations
from .setup import Setup

EDGE = 0.1


class Extent(Assay):
    """The edge lies where ρ = `fit.edge`. Unless the case has a start, it is a full layer."""

    def __init__(self, setup: Setup, data: Observations, source: str, kind: str) -> None:
        self.kind = kind
        self._edge = setup.case.fit.edge or EDGE
        case = setup.case
        if (kind == "radius") != (setup.axis[0] == "radius"):
            shape = 'a "disk" or a "ball"' if kind == "radius" else 'a "box" across the wound'
            raise InputError(f"domain: {source} holds a {kind} over time. Use {shape}.")
        if "capacity" in case.fit.free:
            raise InputError(f"fit.free: a {kind} says nothing of the capacity. Remove it.")
        domain = setup.base.domain
        if kind == "radius":
            self._ends = np.array([domain.core or 0, case.domain.radius or domain.extent.max()])
        else:
            self._ends = domain.extent[:, "xyz".index(setup.axis[0])]
        super().__init__(setup, data, source)
        assumed = []
        if not case.fit.edge:
            assumed.append(f"that the edge lies at ρ = {self._edge:g} (fit.edge)")
        if len(self.first.time):
            assumed.append("that the cells start as a full layer ([initial])")
        if assumed:
            self.warnings.append(
                notice("assumed-density", kind=kind, assumed=" and ".join(assumed))
            )

    def _usable(self, data: Observations) -> Observations:
        most = self._ends[1] if self.kind == "radius" else np.ptp(self._ends)
        if not (data.value.min() >= 0 and self.setup.base.domain.spacing < data.value.max() < most):
            raise InputError(
                f"domain: the {self.kind} in {self._source} runs from {data.value.min():g} to "
                f"{data.value.max():g}. It must lie between 0 and the domain's {most:g}, and span "
                "several cells. Check its unit, and the domain."
            )
        return data

    def _covered(self, data: Observations) -> Observations:
        return data

    @property
    def scale(self) -> float:
        return float(self.data.value.max()) or 1.0

    def unit(self, values: Values) -> float:
        return 1.0

    def _initial(self, values: Values, position: Array, value: Array) -> Initial:
        """A step, which is smoothed over one cell."""
        step = self.setup.base.domain.spacing * np.array([-0.5, 0.5])
        if self.kind == "radius":
            return Tabulated(value[0] + step, [1, 0], *self.setup.axis)
        half = max(value[0] / 2, 1.01 * step[1])
        corners = self._ends.mean() + np.concatenate([step - half, step + half])
        return Tabulated(corners, [1, 0, 0, 1], *self.setup.axis)

    def predict(self, values: Values, start: Start | None = None) -> Array:
        position, frames = self.solve_profiles(values, self.times, start)
        frames = (self.setup.observed([""]) @ frames)[:, 0]
        low, high = np.sort([frames[:, :-1], frames[:, 1:]], axis=0) - self._edge
        above = (high / np.maximum(high - low, 1e-30)).clip(0, 1) @ np.diff(position)
        found = position[0] + above if self.kind == "radius" else np.ptp(position) - above
        return found[self._when]
