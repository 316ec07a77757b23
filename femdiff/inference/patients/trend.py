"""A patient's radii that were given to `fit`: the speed and the forecast that they tell."""

from typing import Any

import numpy as np
from mpi4py import MPI

from meshes.parallel import Array

from ... import units
from ...case.reading import checked_case
from ...case.schema import Case
from ...case.writing import tables_of
from ...model.starts.sizes import ball_volume
from ...results.calibration import Forecast
from .calibration import Calibrator
from .outputs import answers, bands_of

_LEAST = "2.5 mm"  # of a radius. No spheroid grows so large, and no scan shows much less.


def trend(case: Case, times: Array, radii: Array) -> tuple[dict[str, Any], Forecast] | None:
    """For the summary, as a calibration of these sizes with no prior; None for a spheroid."""
    if case.domain.shape != "ball" or case.domain.core or not (case.units and case.model.growth):
        return None
    if case.model.has_formulas:  # whose own parameters the fit has found
        return None
    visits = np.unique(times)
    means = [float(radii[times == time].mean()) for time in visits]
    if len(visits) < 2 or max(means) < case.scale.convert(_LEAST, units.LENGTH):
        return None
    origin = float(visits[0])
    scans = [{"time": t - origin, "diameter": 2 * r} for t, r in zip(visits, means, strict=True)]
    end = max(case.time.end or 0, visits[-1]) - origin
    given = tables_of(case, -origin)
    tables = {"units": given["units"], "model": given["model"], "time": {"end": end}}
    tables |= {"scan": scans, "treatment": given.get("treatment", [])}
    tables["calibrate"] = {"prior": "none", "outline_error": case.calibrate.outline_error}
    found = Calibrator(checked_case(tables, case.path), MPI.COMM_SELF).find()
    observed = [
        {"time": float(t), "tumour": ball_volume(r)} for t, r in zip(visits, means, strict=True)
    ]
    ahead, volumes = bands_of(found)
    summary = {**answers(found, origin), "observed": observed, "prior": "none"}
    return summary, Forecast(ahead + origin, volumes, np.zeros(0))
