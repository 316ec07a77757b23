"""A first look at every patient: whether their files can be read, and who has another's scans."""

import hashlib
import itertools
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from meshes import InputError
from meshes.notices import code_of, prefixed
from meshes.parallel import Comm

from ...case.clinical import Visits, build_treatments
from ...case.complaints import about
from ...case.geometry import millimetre
from ...case.roster import Member, Roster
from ...case.schema import Case
from ...model.assimilation import Scan
from ...model.starts.segmentation import Segmentation
from ...notices import Notice, notice
from ..patients.observations import scanned_radii
from ..patients.visits import admit, check_scans, moved_lesion

# Sizes that agree in so many digits are no coincidence, even among thousands of scans.
_DIGITS = 9
_TINY = 5.0  # mm of radius
BRAIN_RADIUS = 75.0  # mm, of a ball that holds the largest brain


@dataclass(frozen=True)
class Survey:
    """Each has an entry for each scan.

    Attributes:
        radii: of the parts, in mm, with NaN for one that is not measured.
        marks: a text that only equal scans share, and how many digits of evidence that is.
    """

    radii: list[list[float]]
    marks: list[tuple[str, int]]
    warnings: list[Notice]


def _mark(case: Case, number: int, scan: Scan) -> tuple[str, int]:
    if isinstance(scan, Segmentation):
        voxels = np.flatnonzero(scan.tumour.data)
        return hashlib.sha256(voxels.tobytes()).hexdigest(), _DIGITS if len(voxels) else 0
    keys = {"volume", "diameter", "core_volume", "core_diameter"}
    sizes = case.scan[number - 1].model_dump(include=keys, exclude_none=True)
    digits = [
        f"{size:.6g}".partition("e")[0].replace(".", "").strip("0") for size in sizes.values()
    ]
    return str(sizes), sum(map(len, set(digits)))


def survey(case: Case, comm: Comm) -> Survey:
    """Reads each image, and moves none. The error names every one that cannot be read."""
    visits = Visits(case, comm)
    faults: list[str] = []

    def attempt(step: Callable[[], object]) -> None:
        try:
            with about(case.path):
                step()
        except InputError as error:
            text = str(error).removeprefix(f"{case.path}: ")
            cause = re.sub(r"^scan\.\d+: ", "", text)  # each scan needs the first one's file too
            if not any(fault.endswith(cause) for fault in faults):
                faults.append(text)

    attempt(partial(check_scans, case))
    own = [
        case.domain.register_to,
        case.domain.white,
        case.domain.grey,
        *(scan.brain for scan in case.scan),
    ]
    for path in filter(None, own):
        attempt(partial(visits.image, path, None))
    scans: list[Scan] = []
    for number in range(1, len(case.scan) + 1):
        attempt(lambda k=number: scans.append(visits.scan(k)))  # type: ignore[misc]
    attempt(partial(build_treatments, case, visits))
    if all(scan.segmentation for scan in case.scan):
        attempt(visits.first)
    elif not faults:  # a ball is built at once
        attempt(partial(admit, case, comm))
    mm = millimetre(case)
    for number, scan in enumerate(scans, 1):
        if max(scan.radii.values()) > BRAIN_RADIUS * mm:
            faults.append(f"The tumour of visit {number} is larger than a brain. Check its unit.")
    if faults:
        raise InputError("\n".join(faults))
    warnings = [text for scan in scans for text in scan.warnings]
    for k, (before, scan) in enumerate(itertools.pairwise(scans)):
        aligned = case.scan[k].brain or case.scan[k + 1].brain  # later on, with its forecast
        if isinstance(before, Segmentation) and isinstance(scan, Segmentation) and not aligned:
            warnings += moved_lesion(before, scan)
    return Survey(
        [[radius / mm for radius in scanned_radii(scan)] for scan in scans],
        [_mark(case, number, scan) for number, scan in enumerate(scans, 1)],
        warnings,
    )


def twins(surveys: Mapping[str, Survey]) -> list[tuple[str, str]]:
    """The pairs of patients who have the same scans: all of them, or enough to rule out chance."""
    owners = defaultdict[tuple[str, int], set[str]](set)
    for name, found in surveys.items():
        marks = [(text, digits) for text, digits in found.marks if digits]
        whole = [(str(marks), _DIGITS)] if len(set(marks)) > 1 else []
        for mark in marks + whole:
            owners[mark].add(name)
    evidence = Counter[tuple[str, str]]()
    for (_, digits), names in owners.items():
        if digits > 3:  # Rounder sizes are common, and tell nothing.
            evidence.update(dict.fromkeys(itertools.combinations(sorted(names), 2), digits))
    return sorted(pair for pair, digits in evidence.items() if digits >= _DIGITS)


def _groups(pairs: Iterable[tuple[str, str]]) -> dict[str, set[str]]:
    """For each name, all that a chain of the pairs joins it to."""
    groups: dict[str, set[str]] = {}
    for pair in pairs:
        joined = set(pair).union(*(groups.get(name, ()) for name in pair))
        groups.update(dict.fromkeys(joined, joined))
    return groups


def persons_of(members: Mapping[str, Member], surveys: Mapping[str, Survey]) -> dict[str, str]:
    """For each patient who was surveyed, the first of the names that stand for the same person."""
    stated = [(name, other) for name in surveys for other in members[name].same_as]
    groups = _groups([*stated, *twins(surveys)])
    return {name: min(groups.get(name, {name})) for name in surveys}


def named(patients: list[str]) -> str:
    first, *others = patients
    return f"Patient {first} and {len(others)} more" if others else f"Patient {first}"


def _by_code(warnings: Mapping[str, list[Notice]]) -> Iterator[Notice]:
    """One for each code, from the patients' own: the first, with how many more have one."""
    found = defaultdict[str | None, dict[str, Notice]](dict)
    for name, texts in warnings.items():
        for text in texts:
            found[code_of(text)].setdefault(name, text)
    for by_name in found.values():
        yield prefixed(named(list(by_name)), next(iter(by_name.values())))


def cohort_warnings(
    roster: Roster, surveys: Mapping[str, Survey], own: Mapping[str, list[Notice]]
) -> Iterator[Notice]:
    """Those of the tables, of the cohort as a whole, and the patients' `own`."""
    yield from roster.warnings
    stated = _groups((name, b) for name, member in roster.members.items() for b in member.same_as)
    if pairs := [f"{a} and {b}" for a, b in twins(surveys) if b not in stated.get(a, ())]:
        yield notice("same-scans", pairs="; ".join(pairs[:20]))
    largest = max((np.nanmax(found.radii) for found in surveys.values()), default=_TINY)
    if largest < _TINY and len(surveys) > len(roster.faults):
        yield notice("tiny-tumours", diameter=2 * largest)
    yield from _by_code(own)
