"""A run's snapshot and record as a checkpoint, and back."""

from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from meshes import Domain, InputError
from meshes.parallel import Array, allreduce, block

from ..case.identity import treatments_by
from ..model.deformation import Deformation
from ..model.events import Jump
from ..model.frame import FIELD, MECHANICS, Frame, extended
from ..model.job import Job
from ..model.march import PlannedJumps
from ..model.problem import Problem
from ..model.snapshot import Snapshot, StepHistory, WindowState
from ..notices import WarningLog, notice
from ..storage import migrations
from ..storage.checkpoints import Checkpoints
from ..storage.fields import same_cells
from ..storage.folder import Folder
from .summary import Record

_PLAN = "survival_"


def _signature(domain: Domain) -> list[float]:
    """Numbers that change with the mesh or its numbering, as when another gmsh builds it."""
    rows = block(domain.nodes, domain.comm)
    moments = (np.arange(rows.start, rows.stop) % 1009.0) @ domain.points
    spread = np.abs(allreduce(domain.comm, moments) / domain.nodes).sum()
    spread += 1009 * np.abs(domain.extent).max()
    return [domain.nodes, domain.cell_count, domain.measure, float(spread)]


def _named(prefix: str, arrays: dict[str, Array]) -> dict[str, Array]:
    return {k.removeprefix(prefix): values for k, values in arrays.items() if k.startswith(prefix)}


def _snapshot(problem: Problem, arrays: dict[str, Array], data: dict[str, Any]) -> Snapshot:
    numbers = data["numbers"]
    cavity, region, live = (
        arrays[name] > 0 if name in arrays else None for name in ("cavity", "region", "live")
    )
    margin = None if live is None else numbers["margin"]
    if "margin" not in numbers:
        live = migrations.live_nodes(arrays)
    plans: PlannedJumps = {
        int(name.removeprefix(_PLAN)): Jump(survival)
        for name, survival in arrays.items()
        if name.startswith(_PLAN)
    }
    window = WindowState(live, region, numbers["misses"], margin)
    history = StepHistory(
        arrays["rate"], arrays["acceleration"], data["sources"], numbers["floor"], numbers["step"]
    )
    body = problem.body
    moved = Deformation(problem.domain, body.mesh, _named(MECHANICS, arrays)) if body else None
    frame = extended(Frame(arrays["density"], cavity), _named(FIELD, arrays), moved)
    return Snapshot(frame, numbers["time"], plans, window, history)


class Restarts:
    """Saves and resumes one run. Methods are collective.

    Attributes:
        job: the one to be run, which after `resume` is on the checkpoint's mesh.
    """

    def __init__(self, job: Job, folder: Folder, checkpoints: Checkpoints) -> None:
        self.job = job
        self._folder = folder
        self._checkpoints = checkpoints

    @cached_property
    def _mesh(self) -> list[float]:
        return _signature(self.job.problem.domain)

    def save(self, now: Snapshot, record: Record, durable: bool) -> None:
        window = now.window
        history = now.history
        assert history
        arrays = {**now.frame.arrays(), "rate": history.rate, "acceleration": history.acceleration}
        for name, flags in (("region", window.region), ("live", window.live)):
            if flags is not None:
                arrays[name] = flags
        for number, plan in now.plans.items():
            if plan:  # whose cavity, if any, is in the frame by now
                survival = 1.0 if plan.survival is None else plan.survival
                arrays[f"{_PLAN}{number}"] = np.ones(len(history.rate)) * survival
        numbers = {"time": now.time, "step": history.step, "floor": history.floor}
        numbers |= {"misses": window.misses, "margin": window.margin or 0}
        data = {"numbers": numbers, "sources": history.sources, "record": vars(record)}
        self._checkpoints.save(arrays, data | {"mesh": self._mesh}, durable)

    def _take_up_mesh(self, signature: list[float]) -> None:
        problem = self.job.problem
        fits = partial(np.allclose, signature, rtol=1e-11, atol=0)
        if fits(self._mesh):
            return
        legacy = migrations.legacy_mesh(problem.domain, lambda mesh: fits(_signature(mesh)))
        if not legacy:
            raise InputError(
                f"Cannot restart, because the mesh has changed: it had {signature[0]} nodes and "
                f"has {problem.domain.nodes}, or they have moved. Restore the mesh, or start anew."
            )
        self.job = replace(self.job, problem=replace(problem, domain=legacy))
        self._mesh = signature

    def resume(self, log: WarningLog) -> tuple[Snapshot, Record] | None:
        """From the newest checkpoint; None if the run is to start from the beginning."""
        saved = self._checkpoints.load()
        log.add(self._checkpoints.warnings)
        if saved is None:
            return None
        arrays, data = saved
        self._take_up_mesh(data["mesh"])
        problem = self.job.problem
        now = _snapshot(problem, arrays, data)
        if now.time > problem.end:
            raise InputError(f"time.end: the run is at {now.time:g} already. Give a later end.")
        if now.frame.cavity is not None and not same_cells(self._folder, problem.domain):
            raise InputError(
                "Cannot restart, because the cells of the mesh are in another order, which would "
                "move the cavity. Start anew."
            )
        self._checkpoints.require_same(partial(treatments_by, now.time))
        record = Record(**migrations.record_fields(data["record"]))
        if missed := [t for t in problem.saved_times if t < now.time and t not in record.times]:
            log.add([notice("saves-passed", times=missed)])
        return now, record
