"""The costly part of a patient's forecasts, which stands whatever prior is laid on it later."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from meshes.parallel import Comm, on_root

from ...case.identity import identity
from ...case.reading import checked_case
from ...case.schema import Case
from ...case.writing import tables_of
from ...storage.records import Records
from ..patients.calibration import Calibrator
from ..patients.forecast import Outlook, Regular
from ..patients.observations import PARTS
from ..patients.prior import Prior, Timeline
from .surveys import Survey, survey


def before_visit(case: Case, number: int) -> Case:
    """All that is known before that scan, which counts from 1, and its time as the end."""
    tables = tables_of(case)
    end = case.scan[number - 1].time
    tables["time"]["end"] = end
    tables["scan"] = tables["scan"][: number - 1]
    given = zip(case.treatment, tables.get("treatment", ()), strict=True)
    tables["treatment"] = [table for treatment, table in given if treatment.begins < end]
    if number == 2:  # one scan tells only of the rates
        tables.get("calibrate", {}).pop("free", None)
    return checked_case(tables, case.path)


def _timeline(stored: Mapping[str, Any]) -> Timeline:
    arrays = {key: np.array(value, dtype=float) for key, value in stored.items()}
    by_part = {key: arrays[key].reshape(-1, len(PARTS)) for key in ("surgery", "therapy")}
    return Timeline(**arrays | by_part)


def outlook_of(search: Mapping[str, Any], prior: Prior | None) -> Outlook:
    """From what `Searches.before` gives."""
    stored = search["regular"].items()
    regular: Any = {key: np.array(v) if isinstance(v, list) else v for key, v in stored}
    return Outlook(_timeline(search["timeline"]), Regular(**regular), prior)


@dataclass(frozen=True)
class Searches:
    """Of one patient. Each piece is done once, and then taken from the `records`. Collective."""

    name: str
    case: Case
    records: Records
    comm: Comm

    def inputs(self, case: Case, what: str) -> list[Any]:
        """All that a record of this patient depends on."""
        return [self.name, on_root(self.comm, lambda: identity(case, what))]

    def survey(self) -> Survey:
        make = partial(survey, self.case, self.comm)
        return Survey(**self.records.kept(self.inputs(self.case, "survey"), make))

    def timeline(self) -> Timeline:
        """Of all scans, for a prior to be learnt from."""
        inputs = self.inputs(self.case, "timeline")
        return _timeline(
            self.records.kept(inputs, lambda: Calibrator(self.case, self.comm).timeline())
        )

    def before(self, number: int) -> dict[str, Any]:
        """The fit of the equation to the scans before that one, and its forecast."""
        case = before_visit(self.case, number)

        def search() -> dict[str, Any]:
            calibrator = Calibrator(case, self.comm)
            found = calibrator.without_seeds()
            return {
                "timeline": found.outlook.timeline,
                "regular": found.outlook.regular,
                "x": found.x,
                "level": found.shooting.level,
                "warnings": calibrator.admission.warnings,
            }

        return self.records.kept(self.inputs(case, "search"), search)
