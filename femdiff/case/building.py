"""From a case to the model, the domain and the start that it describes."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

from meshes import Domain, Image, InputError
from meshes.errors import positive
from meshes.parallel import Comm, on_root
from meshes.scans.pictures import is_picture

from .. import units
from ..model.assimilation import Scan
from ..model.equation import Model
from ..model.fields import Coefficient
from ..model.job import Job, Output, Provenance
from ..model.laws import LATTICES, ContactLaw, Law, PowerLaw, TableLaw
from ..model.populations import Population
from ..model.problem import Numerics, Problem
from ..model.starts.initial import Ball, Gaussian, Initial, Seeds, Tabulated
from ..model.starts.segmentation import Segmentation
from ..notices import Notice, notice
from ..tables.columns import Table, read_table
from . import dates
from .clinical import (
    Visits,
    build_follow_up,
    build_segmentation,
    build_treatments,
    scan_events,
)
from .complaints import about
from .formulas import bare_model
from .geometry import build_domain, image_of
from .model_schema import InitialSection
from .pictures import starting_picture
from .population_schema import PopulationSection
from .schema import Case

CELL_SIZE = "35.2 um"  # of the glioma cells in the paper's experiments


def cell_size(case: Case) -> float:
    """The lattice step a."""
    default = case.scale.convert(CELL_SIZE, units.LENGTH) if case.units else 1.0
    return case.model.cell_size or default


def capacity(case: Case, dim: int) -> float:
    """Cells per unit measure at ρ = 1: by default those of a close packing."""
    if case.model.capacity is None:
        return {1: 1.0, 2: 2 / math.sqrt(3), 3: math.sqrt(2)}[dim] / cell_size(case) ** dim
    with about(case.path, "model.capacity"):
        if dim == 1:  # a line stands for a strip of unit width, or a bar of unit section
            for wider in (2, 3):
                with suppress(InputError):
                    return capacity(case, wider)
        given = case.scale.convert(case.model.capacity, units.concentration(dim))
        return positive("The value", given)


def law_name(case: Case, dim: int) -> str:
    return case.model.law or ("fcc" if dim == 3 else "hex")


def lattice_name(case: Case, dim: int) -> str:
    """The lattice that the case's rule is on."""
    name = case.model.lattice or law_name(case, dim)
    return name if name in LATTICES else "fcc" if dim == 3 else "hex"


def build_rule(case: Case, dim: int) -> ContactLaw:
    """The mean-field law of the case's rule."""
    with about(case.path, "model"):
        return ContactLaw(
            case.model.p, lattice_name(case, dim), _diffusivity(case, dim), case.model.rates
        )


def _diffusivity(case: Case, dim: int) -> float:
    if case.model.diffusivity is None and case.units:
        raise InputError("With [units], the key 'diffusivity' is needed. Add it.")
    own = ContactLaw(0.5, lattice_name(case, dim)).diffusivity
    return case.model.diffusivity or own * cell_size(case) ** 2


def law_table(case: Case, comm: Comm) -> Table | None:
    """The rows of D/D*, if the law comes from a file."""
    if not (path := case.model.file):
        return None
    with about(case.path, "model"):
        table = on_root(comm, lambda: read_table(path, ["density", "relative"]))
        table.require_full()
    return table


def build_law(case: Case, dim: int, table: Table | None) -> Law:
    model = case.model
    with about(case.path, "model"):
        if model.exponent is not None:
            return PowerLaw(model.exponent, _diffusivity(case, dim))
        if table:
            return TableLaw(
                table.columns["density"], table.columns["relative"], _diffusivity(case, dim)
            )
    return build_rule(case, dim)


def with_law_of(case: Case, given: PopulationSection) -> Case:
    """With that population's keys of the law in [model]."""
    keys = given.model_dump(include={"p", "rates", "exponent"})
    if all(value is None for value in keys.values()):
        keys = {}
    else:
        lattice = case.model.lattice or (case.model.law if case.model.law in LATTICES else None)
        keys |= {"file": None, "law": lattice if given.exponent is None else "power"}
    keys["diffusivity"] = given.diffusivity or case.model.diffusivity
    return case.model_copy(update={"model": case.model.model_copy(update=keys)})


def _with_law_and_start(
    case: Case, k: int, population: Population, domain: Domain, table: Table | None
) -> Population:
    given = case.population[k]
    own = with_law_of(case, given)
    law = build_law(own, domain.dimension, table if own.model.file else None)
    if given.initial is None or given.initial.formula:
        return replace(population, law=law)
    with about(case.path, f"population.{k + 1}.initial"):
        return replace(population, law=law, initial=_start(case, given.initial, domain.comm))


def build_model(case: Case, domain: Domain, table: Table | None) -> Model:
    """`table` is the case's `law_table`, which a fit reads once for all of its models."""
    with about(case.path, "regions"):
        for name in case.regions:
            domain.region(name)

    def field(key: str, elsewhere: Any) -> Coefficient:
        given = {name: getattr(region, key) for name, region in case.regions.items()}
        given = {name: value for name, value in given.items() if value is not None}
        if not given:
            return elsewhere
        if isinstance(elsewhere, str):
            raise InputError(f"{key}: a formula and [regions] exclude each other. Keep one.")
        return {"*": elsewhere, **given}

    model = bare_model(case, build_law(case, domain.dimension, table))
    with about(case.path, "model"):
        growth = field("growth", model.growth)
        motility = field("motility", model.motility)
    populations = [
        _with_law_and_start(case, k, each, domain, table)
        for k, each in enumerate(model.populations)
    ]
    with about(case.path, "model"):
        return replace(model, growth=growth, motility=motility, populations=populations)


def _tabulated(case: Case, given: InitialSection, path: Path) -> Tabulated:
    table = read_table(path, ["position", "density"])
    table.require_full()
    position, density = table.columns["position"], table.columns["density"]
    if unit := table.units["position"]:
        position = position * case.scale.factor(unit, units.LENGTH)
    if table.units["density"] not in ("", "-", "1"):
        raise InputError(f"{path}: give the density as a fraction of the capacity, with no unit.")
    along = given.along or ("radius" if case.domain.radius else "x")
    return Tabulated(position, density, along, given.center)


def _start(case: Case, given: InitialSection, comm: Comm) -> Initial:
    value = 1.0 if given.value is None else given.value
    if given.width and given.centers:
        return Seeds(given.centers, given.width, given.values or [value] * len(given.centers))
    if given.width:
        return Gaussian(given.center, given.width, value)
    if given.radius:
        return Ball(given.center, given.radius, value)
    if path := given.profile:
        return on_root(comm, lambda: _tabulated(case, given, path))
    if (picture := given.image) and is_picture(picture):
        return on_root(comm, lambda: starting_picture(case, picture, given.pixel, value))
    if given.image:
        return image_of(case, given.image, comm)
    return given.value or 0.0


def build_initial(case: Case, comm: Comm) -> Initial:
    with about(case.path, "initial"):
        return _start(case, case.initial, comm)


def saved_times(case: Case) -> tuple[list[float], list[Notice]]:
    """The times to save, and a warning if some lie past the end."""
    end = case.time.end
    if end is None:
        if not case.time.steady:
            raise InputError(f"{case.path}: time.end: This is missing. Add it, or steady = true.")
        return [], []
    save = [*case.time.save, (case.follow_up.time or end) if case.follow_up else end]
    late = ", ".join(f"{time:g}" for time in case.time.save if time > end)
    times = sorted({*(time for time in save if 0 < time < end), end})
    return times, [notice("late-save", times=late, end=end)] if late else []


def output_of(case: Case) -> Output:
    with about(case.path, "output"):
        return Output(**case.output.model_dump())


def unit_names(case: Case) -> dict[str, str]:
    return case.units.model_dump() if case.units else dict(units.LATTICE_UNITS)


def resolved(case: Case, law: Law, dim: int) -> dict[str, Any]:
    """The case in its own units with the model's defaults filled in: itself a valid case."""
    tables = case.model_dump(mode="json", exclude_unset=True)
    tables["model"].update(
        law=law_name(case, dim),
        diffusivity=getattr(law, "diffusivity", None),
        growth=case.model.growth,
        cell_size=cell_size(case),
        capacity=capacity(case, dim),
    )
    if case.domain.has_tissue:
        tables["domain"].update(threshold=case.domain.threshold, grey_ratio=case.domain.grey_ratio)
    if case.domain.atlas:
        tables["domain"]["dura"] = case.domain.has_dura
    tables.setdefault("time", {})["tolerance"] = case.time.tolerance
    tables["output"] = case.output.model_dump(mode="json", exclude_none=True)
    return tables


def _dates(case: Case, times: list[float]) -> dict[float, str]:
    with suppress(InputError):  # an end beyond the calendar has no date
        if start := case.time.start:
            return {t: dates.written(dates.date_of(t, start, case.scale)) for t in [0.0, *times]}
    return {}


def require_start(case: Case) -> None:
    if case.starts_from_scans:
        raise InputError("It has scans but no start. Use `femdiff calibrate`, or add [initial].")


@dataclass(frozen=True)
class Setting:
    """What takes long to build: a domain, the `scans` by their times, and the visits' images."""

    domain: Domain
    scans: dict[float, Scan]
    images: dict[tuple[Path, Path | None], Image]


def build_setting(
    case: Case, comm: Comm, numbers: Sequence[int], start: Segmentation | None = None
) -> Setting:
    """With the scans of these numbers, which all count as tissue, as the `start` does."""
    if any(not case.scan[k - 1].segmentation for k in numbers) and case.domain.shape != "ball":
        raise InputError('scan: a tumour of a given size needs the shape "ball". Remove [domain].')
    first = cache(lambda: build_domain(case, comm, lesion))
    visits = Visits(case, comm, lambda: case.domain.register_to or first())
    if start is None and case.scan and case.scan[0].segmentation:
        start = visits.first()
    lesion = start.lesion if start else None
    scans = visits.scans(numbers)
    later = [scan.lesion for time, scan in scans.items() if time and isinstance(scan, Segmentation)]
    domain = build_domain(case, comm, lesion, later) if later else first()
    return Setting(domain, scans, visits.images)


def build_job(
    case: Case,
    comm: Comm,
    estimate: bool = False,
    setting: Setting | None = None,
    timed: bool = True,
) -> Job:
    """What a case describes, in its `setting` if that has been built already.

    `estimate` tells whether the error is to be estimated if the case does not say. Unless it is
    `timed`, the case needs no end, as when a fit takes its times from the data.
    """
    seen = build_segmentation(case, comm)
    times, warnings = saved_times(case) if timed else ([], [])
    numbers = [k for k, given in enumerate(case.scan, 1) if given.assimilate]
    built = setting or build_setting(case, comm, numbers, seen)
    domain = built.domain
    visits = Visits(case, comm, lambda: domain, built.images)
    scans = visits.scans(numbers) if setting else built.scans  # another case's have other profiles
    model = build_model(case, domain, law_table(case, comm))
    with about(case.path, "boundary"):
        for name in case.boundary:
            domain.boundary(name)
    initial = seen or build_initial(case, comm)
    if case.solver.estimate_error is not None:
        estimate = case.solver.estimate_error
    with about(case.path):
        output = replace(output_of(case), **build_follow_up(case, visits))
        numerics = Numerics(
            tolerance=case.time.tolerance,
            step=case.time.step,
            restrict=case.solver.restrict,
            petsc=case.petsc,
            estimate_error=estimate,
            lowest_density=min(output.thresholds, default=1),
        )
        provenance = Provenance(
            title=case.path.stem,
            units=unit_names(case),
            capacity=capacity(case, domain.dimension),
            case=resolved(case, model.law, domain.dimension),
            warnings=[*case._warnings, *warnings],
            dates=_dates(case, times),
        )
        problem = Problem(
            model,
            domain,
            initial,
            fixed=case.boundary,
            treatments=[*build_treatments(case, visits), *scan_events(case, scans, model)],
            times=times,
            steady=case.time.steady,
            numerics=numerics,
        )
        return Job(problem, output, provenance)
