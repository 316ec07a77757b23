"""A calibration's forecast as the user gets it: in the case's units, and in the best run's time."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from meshes.parallel import Array, on_root
from meshes.text import significant

from ...model.starts.segmentation import Segmentation
from ...results.calibration import Forecast
from ...results.images import cavity_voxels
from ...results.result import Result
from ...results.scores import flags_on
from ..controls import with_values
from .calibration import ROWS
from .findings import Findings
from .observations import PARTS
from .probability import chance_within, probability_map

_YEAR = 365.25  # days
_PATCHINESS = 0.8, 3.0  # of an outline's error, what is not the same all round; and its most in mm


def _rows(found: Findings) -> Array:
    """Of the outlook: the later scans, or else the only one, and even steps to the end."""
    patient = found.patient
    times = found.outlook.times * patient.day
    wanted = np.append(patient.times[1:], np.linspace(patient.times[-1], patient.end, ROWS + 1))
    return np.unique(np.abs(times[:, None] - wanted).argmin(axis=0))


def _probability(found: Findings, result: Result, levels: Mapping[str, float], row: int) -> Array:
    patient = found.patient
    domain = result.domain
    mm = patient.millimetre
    draws = found.outlook.radii[:, row, 0] * mm
    if not domain.tissue:
        return chance_within(result.points[:, 0], draws, 1e-3 * mm)
    tissue = domain.tissue
    frame = result.frame()
    model = with_values(patient.problem, found.values).model
    density = result.voxels()
    cavity = cavity_voxels(domain, tissue.scan, frame.cavity)
    tumour = density >= levels["tumour"]
    last = patient.visits[-1].scan
    assert isinstance(last, Segmentation)
    if row < len(patient.visits):  # there the run holds its prediction of the last scan
        tumour = flags_on(tissue.scan, last.tumour)
        density = 1.0 * flags_on(tissue.scan, last.core)
        cavity = flags_on(tissue.scan, last.cavity) if last.cavity else cavity
    cavity &= ~tumour
    for visit in reversed(patient.visits):  # a tumour comes back where it was
        if isinstance(visit.scan, Segmentation) and not tumour.any():
            tumour = flags_on(tissue.scan, visit.scan.lesion) & tissue.scan.data
    error = found.seeded.misfit if found.seeded else found.fit.scatter
    patchiness = min(_PATCHINESS[0] * max(error, patient.error), _PATCHINESS[1] * mm)
    given = density, tumour, cavity, model.grey_ratio, draws, patchiness
    return on_root(domain.comm, lambda: probability_map(tissue, *given))


def bands_of(found: Findings) -> tuple[Array, dict[str, Array]]:
    """Times from the first scan, and the bands there. Sizes have only the parts last measured."""
    patient = found.patient
    outlook = found.outlook
    rows = _rows(found)
    last = patient.visits[-1].scan
    volumes = outlook.volumes()[:, rows] * patient.millimetre**3
    shown = PARTS if isinstance(last, Segmentation) else last.radii
    times = np.array([significant(time, 12) for time in outlook.times[rows] * patient.day])
    return times, {part: volumes[..., PARTS.index(part)] for part in shown}


def forecast_of(
    found: Findings, result: Result, levels: Mapping[str, float], age: float
) -> Forecast:
    times, volumes = bands_of(found)
    probability = _probability(found, result, levels, _rows(found)[-1])
    tissue = result.domain.tissue
    return Forecast(times + age, volumes, probability, tissue.scan if tissue else None)


def answers(found: Findings, origin: float) -> dict[str, Any]:
    """For the summary, with the first scan at the time `origin`."""
    outlook = found.outlook
    day = found.patient.day
    end = found.patient.end
    times, volumes = bands_of(found)
    progression = [
        origin + time * day if time is not None and time * day <= end * (1 + 1e-12) else None
        for time in outlook.progression()
    ]
    last = {part: band[:, -1].tolist() for part, band in volumes.items()}
    summary: dict[str, Any] = {
        "forecast": {"time": float(times[-1] + origin), **last},
        "speed": (_YEAR * outlook.speed()).tolist(),
        "progression": progression,
    }
    if outlook.usual and outlook.timeline.therapy.any():
        shares = np.median(outlook.usual.responses, axis=0).tolist()
        summary["response"] = dict(zip(PARTS, shares, strict=True))
    return summary
