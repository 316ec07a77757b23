"""The course of a run on the lattice: an ensemble of replicas, its summary and its files."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

import lattice
from lattice.runs.schedule import attempts_between
from lattice.steady import check_families
from meshes.limits import check_size
from meshes.parallel import Array, block, on_root
from meshes.parallel.launchers import guard_script

from ..case import building
from ..case.complaints import about
from ..notices import WarningLog, notice
from ..results.measures import column_of
from ..results.profile import Profile
from ..results.result import AutomatonResult
from ..results.summary import Summary
from ..runs.cases import checkpoints_of
from ..runs.progress import Progress
from ..runs.recorder import probe_table
from ..runs.summary import versions
from ..storage.fields import FieldFiles
from ..storage.files import finite
from ..storage.folder import Folder, format_for
from .journal import CheckpointJournal
from .layout import Layout, lattice_input

_OF_EACH = "mass", "mass_error", "min", "max", "volumes", "flux", "flux_error"


class AutomatonRun:
    """Runs the replicas of a case on the lattice. All of its input is checked on construction."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.density = layout.density()
        self.layers = layout.layers()
        self.medium = layout.medium()
        self._parts: dict[str, lattice.Ensemble] = {}  # of the populations, once they have run
        self._deaths: list[lattice.Deaths] = []
        self._size = layout.case.automaton.model_dump(include={"replicas", "precision"})
        self._place_probes()
        times, self._warnings = building.saved_times(layout.case)
        self.times = [0.0, *times] if times else [math.inf]
        self.steps = [time / layout.duration for time in times]
        check_size("FRAMES", len(times), "saved times", "Save fewer")
        if times and layout.case.automaton.max_steps:
            self._warnings.append(notice("unused-max-steps"))
        if times:
            with about(layout.case.path, "time.end"), lattice_input():
                attempts_between(np.array(self.steps), layout.sites)
        else:
            with lattice_input():
                check_families(layout.sites, layout.case.automaton.replicas)

    def _place_probes(self) -> None:
        self._probes = self.layout.probe_weights()

    def _ensemble(self, options: dict[str, Any]) -> lattice.Ensemble:
        layout = self.layout
        given = self.layout.case.automaton
        options["medium"] = self.medium
        if self.steps:
            options.update(initial=self.density, deaths=self._deaths)
            return lattice.simulate(layout.sites, layout.rule, self.steps, **options)
        return lattice.steady_state(layout.sites, layout.rule, max_steps=given.max_steps, **options)

    def run(self, folder: Folder, progress: bool) -> AutomatonResult:
        layout = self.layout
        comm = folder.comm
        guard_script()
        checkpoints = checkpoints_of(layout.case, folder, "automaton")
        journal = CheckpointJournal(checkpoints, comm)
        checkpoints.begin()
        with Progress(progress and comm.rank == 0) as display, checkpoints.signals.listening():
            display.say(f"running the automaton on {layout.site_count:,} sites")
            options = {**self._size, "seed": layout.case.automaton.seed, "layers": self.layers}
            options.update(comm=comm, progress=display.update, _journal=journal)
            ensemble = self._ensemble(options)
        log = WarningLog(comm, layout.case.output.silence)
        log.add([*checkpoints.warnings, *self._warnings])
        log.add(notice("not-steady", text=text) for text in ensemble.warnings)
        parts = {name: self._profile(each) for name, each in self._parts.items()}
        profile = replace(self._profile(ensemble), fields=parts)
        series = self._series(ensemble)
        summary = self._summary(ensemble, series)
        for name, each in self._parts.items():
            own = self._series(each)
            figures: Any = self._summary(each, own)
            summary.setdefault("populations", {})[name] = {key: figures[key] for key in _OF_EACH}  # type: ignore[assignment]
            series |= {column_of(name, key): own[key] for key in own if key != "time"}
        summary["ranks"] = comm.size
        summary.update(log.summary())
        result = AutomatonResult(series, summary, ensemble, folder.path, profile, layout.places)
        result = replace(result, _ensembles=self._parts)
        result = self._finish(folder, result, log)
        folder.table("profile.csv", profile.table())
        folder.table("series.csv", series)
        folder.json("summary.json", result.summary)
        return result

    def _profile(self, ensemble: lattice.Ensemble) -> Profile:
        position = self.layout.length * self.layers.position
        mean, error = ensemble.profile.mean, ensemble.profile.error
        units = building.unit_names(self.layout.case)
        return Profile(self.layers.along, self.times, position, mean, units, error)

    def _series(self, ensemble: lattice.Ensemble) -> dict[str, Array]:
        layout = self.layout
        scales = {"time": layout.duration, "mass": layout.measure, "mass_error": layout.measure}
        series = {name: scales.get(name, 1) * values for name, values in ensemble.series.items()}
        series["time"][np.searchsorted(ensemble.series["time"], ensemble.times)] = self.times
        return series

    def _summary(self, ensemble: lattice.Ensemble, series: dict[str, Array]) -> Summary:
        layout = self.layout
        sites = self.layout.sites
        case = self.layout.case
        site = sites.structure.site_volume * layout.measure
        held = [
            *case.boundary,
            *(name for given in case.population for name in given.boundary or ()),
        ]
        flux = {name: ensemble.current[name.casefold()][-1] for name in held}
        flux = {name: current.scaled(site / layout.duration) for name, current in flux.items()}
        above = {t: sites.weights[ensemble.density[-1] >= t] for t in case.output.thresholds}
        summary: Summary = {
            "format": format_for([*case.population, *case.substance]),
            "engine": "automaton",
            "finished": ensemble.finished,
            "steady": case.time.steady,
            "measure": sites.measure * layout.measure,
            "flux": {name: float(value.mean) for name, value in flux.items()},
            "flux_error": {name: finite(float(value.error)) for name, value in flux.items()},
            "volumes": {str(t): site * float(parts.sum(dtype=float)) for t, parts in above.items()},
            "precision": finite(ensemble.profile.error.max()),
            "replicas": ensemble.replicas,
            "steps": ensemble.steps,
            "times": [finite(time) for time in self.times],
            "profile": self.layers.along,
            "dimension": layout.dimension,
            "nodes": len(sites),
            "sites": layout.site_count,
            "units": building.unit_names(case),
            "case": {
                **building.resolved(case, layout.law, layout.dimension),
                "automaton": case.automaton.model_dump(exclude_none=True),
            },
            "versions": versions("numpy", "numba"),
        }
        last: Any = {name: finite(values[-1]) for name, values in series.items()}
        return summary | last

    def _write_sites(self, folder: Folder, ensemble: lattice.Ensemble, name: str) -> None:
        count = len(self.layout.sites)
        rows = block(count, folder.comm)
        files = FieldFiles(folder, "vertex", count, name)
        files.write_mesh(self.layout.places[rows], np.arange(count)[rows, None])
        for k, (mean, cells) in enumerate(zip(ensemble.density, ensemble.snapshots, strict=True)):
            fields = {"density": mean[rows], "occupancy": cells[rows] * 1.0}
            fields |= {own: each.density[k, rows] for own, each in self._parts.items()}
            files.add_frame(k, self.times[k], fields)
        files.write_index(self.times)

    def _finish(self, folder: Folder, result: AutomatonResult, log: WarningLog) -> AutomatonResult:
        """Write the fields, the probes and the report."""
        layout = self.layout
        ensemble = result.ensemble
        assert ensemble
        self._write_sites(folder, ensemble, "density")
        probes = [[d[near] @ weights for near, weights in self._probes] for d in ensemble.density]
        folder.table("probes.csv", probe_table(self.times, probes))
        if layout.case.output.report:
            from .report import automaton_report

            on_root(folder.comm, lambda: automaton_report(layout, result))
        return result
