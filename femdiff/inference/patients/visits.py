"""From a case to a patient: the scans in order of time, checked against each other."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
from mpi4py import MPI

from meshes import InputError
from meshes.notices import code_of
from meshes.overlap import overlap
from meshes.parallel import Comm

from ... import units
from ...case.building import Setting, build_job, build_setting
from ...case.clinical import Visits, assimilation_delay
from ...case.clinical_schema import BALL, SegmentationKeys
from ...case.complaints import about
from ...case.formulas import terms_of
from ...case.reading import checked_case
from ...case.schema import Case
from ...case.writing import tables_of
from ...model.assimilation import Scan
from ...model.events import KINDS
from ...model.job import Job
from ...model.starts.segmentation import Segmentation
from ...notices import Notice, notice
from ...runs.warnings import input_warnings
from .intensities import Intensity
from .observations import Visit
from .readings import readings_of
from .shooting import DENSITIES, SHIFTS, Patient

_ELSEWHERE = "If the head lay differently, give that visit's own brain mask or scan as its brain."
_TAKEN_UP = "assimilate", "pace", "front", *SHIFTS  # keys that a calibration finds for itself


def check_scans(case: Case) -> None:
    """Refuse what needs no image to be refused."""
    if not case.scan:
        raise InputError("A calibration needs scans. Add a [[scan]] table for each visit.")
    for key, what in (
        ("population", case.population),
        ("substance", case.substance),
        ("regions", case.regions),
        ("boundary", case.boundary),
        ("time.steady", case.time.steady),
    ):
        if what:
            raise InputError(f"{key}: a calibration cannot use this. Remove it.")
    if case.mechanics and not case.frees_swelling:
        raise InputError(
            "mechanics: a calibration uses this only to fit the swelling, and its forecast is "
            'rigid. Add "swelling" to calibrate.free, or remove the table.'
        )
    drawn = all(scan.segmentation for scan in case.scan)
    if drawn and (not case.domain.has_tissue or case.domain.slice):
        raise InputError("domain: a calibration needs a 3D brain. Give an atlas or tissue maps.")
    if isinstance(case.model.growth, str):
        raise InputError(
            "model.growth: a calibration needs a number here. Move the formula to model.reaction."
        )
    if case.model.has_formulas and len(case.scan) == 1:
        raise InputError(
            "model: one scan can be calibrated only under logistic growth and an even motility. "
            "Add a later scan, or remove reaction and motility."
        )
    if case.scan[0].time and any(term.uses("t") for term in terms_of(case)):
        raise InputError(
            "A formula uses t, but a calibration counts time from the first scan, which is at "
            f"{case.scan[0].time:g}. Count the case's times from then."
        )
    if not case.model.growth:
        raise InputError('model.growth: give a first guess above zero, such as "0.025 /day".')
    for number, (before, scan) in enumerate(itertools.pairwise(case.scan), 2):
        if scan.time <= before.time:
            raise InputError(
                f"scan.{number}: its time, {scan.time:g}, is not after that of the one before, "
                f"{before.time:g}. List the visits in order, each with its time."
            )
        if scan.model_fields_set & {*DENSITIES}:
            raise InputError(
                f"scan.{number}: all scans have the first one's densities. Remove these."
            )
    if case.time.end is not None and case.time.end < case.scan[-1].time:
        raise InputError("time.end is before the last scan. Give a later one, or none.")
    if case.follow_up and not (case.follow_up.time or case.time.end):
        raise InputError("follow_up.time: This is missing. Add it, or time.end.")


def _after_the_scans(case: Case, tables: dict[str, Any]) -> None:
    """Put off by a minute what begins at a scan's time, since a saved state shows it done."""
    minute = case.scale.convert("1 min", units.TIME)
    scans = tables["scan"]
    for given in tables.get("treatment", ()):
        # A later scan that lists a cavity of its own was taken after that day's surgery.
        done = [scan["time"] for scan in scans[1:] if scan.get("cavity_labels")]
        ties = {scan["time"] for scan in scans} - set(done if KINDS[given["kind"]].removes else ())
        for key in {"time", "start", "times"} & set(given):
            moments = np.array(given[key], dtype=float)
            given[key] = (moments + minute * np.isin(moments, [*ties])).tolist()


def _as_sizes(case: Case, tables: dict[str, Any], comm: Comm) -> list[Notice]:
    """If any scan is a size alone, all are, and the domain is a ball."""
    images = ["follow_up"] if case.follow_up else []
    images += [f"treatment.{k}" for k, t in enumerate(case.treatment, 1) if t.mask or t.dose_map]
    images += [f"scan.{k}" for k, scan in enumerate(case.scan, 1) if scan.pet or scan.adc]
    if images:
        raise InputError(
            f"{images[0]}: a scan gives only a size, so the tumour is a ball, on which no image "
            "can be laid. Remove the image, or give every scan as a segmentation."
        )
    warnings = []
    if not (case.domain.shape == "ball" and case.domain.radial and not case.domain.core):
        tables["domain"] = dict(BALL)
        warnings.append(notice("sizes-alone"))
    drawn = [k for k, scan in enumerate(case.scan) if scan.segmentation]
    visits = Visits(case, comm)
    for k in drawn:
        with about(case.path, f"scan.{k + 1}"):
            seen = visits.later(case.scan[k])
        warnings += seen.warnings
        table = tables["scan"][k]
        for key in {*SegmentationKeys.model_fields, "brain"} - {*DENSITIES}:
            table.pop(key, None)
        table["volume"] = seen.tumour.volume()
        if seen.core_labels and seen.oedema_labels:
            table["core_volume"] = seen.core.volume()
    return warnings


def _plain_case(case: Case, comm: Comm) -> tuple[Case, list[Notice]]:
    """With its times from the first scan, an end, no start and no mechanics."""
    warnings = [notice("unused-initial")] if case.initial.model_fields_set else []
    tables = tables_of(case, -case.scan[0].time)
    tables.pop("initial", None)
    if case.frees_swelling:  # which is fitted apart
        tables.pop("mechanics", None)
        tables["calibrate"]["free"] = case.calibrate.others_free
    for scan, key in itertools.product(tables["scan"], _TAKEN_UP):
        scan.pop(key, None)
    if not tables["time"].get("end"):
        end = max(tables["scan"][-1]["time"], tables.get("follow_up", {}).get("time", 0))
        tables["time"]["end"] = end or None
    _after_the_scans(case, tables)
    if not all(scan.segmentation for scan in case.scan):
        warnings += _as_sizes(case, tables, comm)
    return checked_case(tables, case.path), [*case._warnings, *warnings]


def _misplacement(before: Scan, scan: Scan, job: Job) -> list[Notice]:
    """Warnings of a later scan that seems to lie elsewhere; an error if mostly beyond the brain."""
    tissue = job.problem.domain.tissue
    if not (tissue and isinstance(scan, Segmentation) and isinstance(before, Segmentation)):
        return []
    warnings = []
    found = overlap(scan.lesion, tissue.outline)
    if found and found != job.placement.overlaps.get("follow_up"):  # which has said so
        warnings += found.verdict(remedy=_ELSEWHERE)
    return warnings + moved_lesion(before, scan)


def moved_lesion(before: Segmentation, scan: Segmentation) -> list[Notice]:
    """A warning if two scans in a row have hardly any of their lesions in common."""
    shared = overlap(scan.lesion, before.lesion)
    if shared and max(1 - shared.tissue, shared.covers) < 0.25:
        return [notice("different-frames", name=scan.image.name, share=shared.covers)]
    return []


@dataclass(frozen=True)
class Admission:
    """A case as a calibration takes it, with its times from the first scan, and what it holds."""

    case: Case
    setting: Setting
    job: Job
    patient: Patient
    warnings: list[Notice]
    intensities: list[dict[str, Any]]  # the figures of each PET or ADC image


def admit(case: Case, comm: Comm) -> Admission:
    """Sizes alone are solved by each rank for itself."""
    check_scans(case)
    case, warnings = _plain_case(case, comm)
    comm = MPI.COMM_SELF if case.domain.radial else comm
    setting = build_setting(case, comm, range(1, len(case.scan) + 1))
    job = build_job(case, comm, setting=setting, timed=bool(case.time.end))
    end = case.time.end or 0
    # A course that goes on past the forecast is usual, and one that begins after it is a slip.
    warnings += [text for text in input_warnings(job) if code_of(text) != "late-treatment"]
    for number, given in enumerate(job.problem.treatments, 1):
        if min(given.times) > end:
            warnings.append(notice("late-treatment", number=number, count=len(given.times)))
    millimetre = case.scale.convert("1 mm", units.LENGTH)
    scans = list(setting.scans.values())
    visits = []
    for k, (time, scan) in enumerate(setting.scans.items()):
        warnings += scan.warnings
        if k:
            with about(case.path, f"scan.{k + 1}"):
                warnings += _misplacement(scans[k - 1], scan, job)
        earlier = [scans[0], scans[k - 1]] if k else []
        visits.append(Visit(time, scan, setting.domain, job.problem.model, earlier, millimetre))
    error = case.calibrate.outline_error or 1.5 * millimetre
    day = case.scale.convert("1 day", units.TIME)
    hints = []
    figures = []
    for reading in readings_of(case, visits, setting.domain):
        found = Intensity(reading, job.problem.model, setting.domain, error)
        figures.append(
            {"scan": visits.index(reading.visit) + 1, "kind": reading.kind, **found.figures}
        )
        warnings += reading.image.warnings
        if found.is_telling:
            hints.append(found.hint())
        else:
            warnings.append(notice("untelling-image", name=reading.image.name))
    delay = assimilation_delay(case)
    patient = Patient(job.problem, visits, end, error, delay, millimetre, day, hints=hints)
    return Admission(case, setting, job, patient, warnings, figures)
