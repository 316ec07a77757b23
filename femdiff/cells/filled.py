"""A run of the automaton in a mesh, with its results averaged onto that."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

import lattice
from lattice.mixtures import ALL_CELLS
from lattice.tiled_sites import TiledSites
from meshes.parallel import Array

from ..case.complaints import about
from ..model.starts.initial import center_in
from ..model.volumes import volumes_of
from ..notices import WarningLog, notice
from ..results.result import AutomatonResult, Result
from ..runs.finishing import finish
from ..runs.progress import Progress
from ..runs.recorder import probe_table, probes_of
from ..runs.warnings import input_warnings
from ..storage.fields import FieldFiles, read_frame
from ..storage.folder import Folder
from .automaton import AutomatonRun
from .deaths import deaths_of
from .filling import Filling
from .layout import Layout
from .mixtures import Mixture

_LONG = 1e8  # attempts of one replica, beyond which the default precision would take too long
_REPLICAS = 64


class FilledRun(AutomatonRun):
    layout: Filling

    def __init__(self, layout: Filling) -> None:
        super().__init__(layout)
        self._warnings += [*input_warnings(layout.job), *layout.warnings]
        if layout.job.output.margin:
            self._warnings.append(notice("coverage-not-scored"))
        system = layout.problem.system
        with about(layout.case.path):
            self._phases = Mixture(layout, system).phases if system else []
        self._deaths, self._cavities = deaths_of(layout)
        long = max(self.steps, default=0) * len(layout.sites) > _LONG
        if long and not (any(self._size.values()) or isinstance(layout.sites, TiledSites)):
            self._size = {"replicas": _REPLICAS}

    def _place_probes(self) -> None:
        self._sampler = probes_of(self.layout.job)

    def _ensemble(self, options: dict[str, Any]) -> lattice.Ensemble:
        if not self._phases:
            return super()._ensemble(options)
        first, *later = self._phases
        options.update(transitions=first.transitions, deaths=self._deaths, _phases=later)
        found = lattice.simulate_populations(
            self.layout.sites, first.populations, self.steps, **options
        )
        self._parts = {
            each.name: found[each.name] for each in self.layout.problem.model.populations
        }
        return found[ALL_CELLS]

    def cavity(self, time: float) -> Array | None:
        made = [when for when in self._cavities if when <= time]
        return self._cavities[max(made)] if made else None

    def _finish(self, folder: Folder, result: AutomatonResult, log: WarningLog) -> AutomatonResult:
        layout = self.layout
        ensemble = result.ensemble
        summary = result.summary
        domain = layout.problem.domain
        probes = []
        assert ensemble
        self._write_sites(folder, ensemble, "sites")
        files = FieldFiles.of(folder, domain)
        files.write_domain(domain)
        for k, (time, density) in enumerate(zip(self.times, ensemble.density, strict=True)):
            frame = layout.averaged(density, self.cavity(time))
            parts = {n: layout.averaged(e.density[k], frame.cavity) for n, e in self._parts.items()}
            on_nodes = {name: each.density for name, each in {"density": frame, **parts}.items()}
            files.add_frame(k, time, on_nodes, frame.cavity)
            probes.append(np.ravel([each.at(self._sampler) for each in (frame, *parts.values())]))
        files.write_index(self.times)
        folder.table("probes.csv", probe_table(self.times, np.array(probes), list(parts)))
        thresholds = layout.case.output.thresholds
        summary["averaged"] = True
        summary["nodes"] = domain.nodes
        summary["center"] = list(center_in(domain, layout.job.profile_axis()[1]))
        for name, each in {"": frame, **parts}.items():
            own = summary["populations"][name] if name else summary
            volumes = volumes_of(domain, each, thresholds)
            own["volumes"] = dict(zip(map(str, thresholds), volumes, strict=True))
        frames = partial(read_frame, folder.path.resolve(), domain, None)
        averaged = Result(domain, result.series, summary, frames, folder.path)
        result = replace(result, averaged=averaged)
        unplanned = replace(layout.job.output, follow_up_margin=None, plan_margin=None)
        finish(replace(layout.job, output=unplanned), averaged, None, log, Progress(False))
        if layout.job.output.report:
            from .report import filled_report

            filled_report(layout, result)
        return result


def run_on(layout: Layout) -> AutomatonRun:
    return FilledRun(layout) if isinstance(layout, Filling) else AutomatonRun(layout)
