"""`femdiff check` of a cohort: all that is wrong with its tables and files, at once."""

from collections import defaultdict
from pathlib import Path
from typing import Any

from meshes import InputError
from meshes.parallel import Comm, on_root

from ...case.roster import read_roster
from ...case.schema import Case
from ...errors import SolverError
from ...notices import WarningLog
from ...runs.teams import STOPPED, Teams
from ..patients.calibration import given_prior
from .surveys import cohort_warnings, named, survey


def check_cohort(case: Case, visits: Path, treatments: Path | None, comm: Comm) -> dict[str, Any]:
    """A description of the cohort, or an error that lists every fault."""
    roster = on_root(comm, lambda: read_roster(case, visits, treatments))
    given_prior(case, comm)
    cases = {name: member.case for name, member in roster.members.items()}
    teams = Teams(comm, {name: len(own.scan) for name, own in cases.items()}, progress=False)
    outcomes = teams.run(lambda name: survey(cases[name], teams.team), "")
    if outcomes.stopped:
        raise SolverError(STOPPED)
    log = WarningLog(comm, case.output.silence, quiet=True)
    own = {name: found.warnings for name, found in outcomes.found.items()}
    log.add(cohort_warnings(roster, outcomes.found, own))
    faults = roster.all_faults
    patients = defaultdict(list)
    for name, error in outcomes.errors.items():
        for text in str(error).splitlines():
            patients[text].append(name)
    for text, names in patients.items():
        faults.append(f"{named(names)}: {text}")
    if faults:
        lines = [*faults, *(f"warning: {text}" for text in log.shown)]
        raise InputError("\n  ".join([f"The cohort has faults, {len(faults)} in all.", *lines]))
    scans = [scan for own in cases.values() for scan in own.scan]
    return {
        "patients": len(cases),
        "visits": len(scans),
        "segmentations": sum(bool(scan.segmentation) for scan in scans),
        "treatments": sum(len(own.treatment) for own in cases.values()),
        "forecasts": len(scans) - len(cases),
        "unused_columns": roster.unused,
        **log.summary(),
    }
