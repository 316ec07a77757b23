"""A cohort's patients, each as a case of their own, from the shared case and two tables."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from meshes import InputError
from meshes.text import significant

from .. import units
from ..notices import Notice, notice
from ..tables.keyed import KeyedTable, read_keyed
from .clinical import sizes_of
from .clinical_schema import SIZES, ScanSection, SegmentationKeys, TreatmentSection
from .complaints import about
from .reading import checked_case
from .rows import MOMENTS, check_clocks, files_in, settled, values_of
from .schema import Case
from .writing import tables_of

_VISIT_KEYS = (
    *("same_as", "time", "brain", "white", "grey", *SIZES, "core_volume", "core_diameter"),
    *SegmentationKeys.model_fields,
)
TOO_FEW = (
    "cohort.learn: a prior that is learnt without a patient needs other patients with two visits "
    "or more. Add some, or remove the key."
)
_FEWEST = 15  # patients to learn from, below which a warning is due
_LABELS = "core_labels", "oedema_labels", "cavity_labels"
_MAPS = "white", "grey"
_OTHER_MAPS = "atlas", "dura", "labels", "white_labels", "grey_labels", "register_to"
_DENSITIES = "core_density", "oedema_density"
# What the shared case may hold: whole tables, or some of their keys.
_SHARED: dict[str, Sequence[str] | None] = {
    **dict.fromkeys(("units", "model", "domain", "treatment", "cohort", "petsc")),
    "calibrate": ("free", "outline_error", "prior"),
    "time": ("tolerance", "step"),
    "solver": ("restrict",),
    "output": ("report", "note", "silence", "plan_margin"),
}


@dataclass(frozen=True)
class Member:
    """One patient.

    Attributes:
        case: with all their scans, and with times that count from the first.
        origin: the time of that scan in the table; 0 if the table has dates.
        timed: false for a scan and a recurrence without times, which get made-up ones in the case.
        same_as: the other names of this person.
    """

    case: Case
    origin: float
    timed: bool
    same_as: frozenset[str]


@dataclass(frozen=True)
class Roster:
    """The `members` whose rows are sound, and the `faults` of the others.

    The faults of rows that name no patient stand under the empty name.
    """

    members: dict[str, Member]
    faults: dict[str, list[str]]
    unused: dict[str, list[str]]  # by table, the headings that are no keys
    warnings: list[Notice]
    files: set[Path]  # all that the tables name

    @property
    def all_faults(self) -> list[str]:
        return [text for texts in self.faults.values() for text in texts]

    @property
    def forecast(self) -> dict[str, Member]:
        """The members who have a visit to forecast."""
        return {name: member for name, member in self.members.items() if len(member.case.scan) > 1}


class _Row(NamedTuple):
    place: str
    values: dict[str, Any]
    sound: bool

    @property
    def moments(self) -> list[Any]:
        given = [self.values[key] for key in MOMENTS if key in self.values]
        return [each for value in given for each in (value if isinstance(value, list) else [value])]


def _check_shared(case: Case) -> None:
    if case.mechanics or case.frees_swelling:
        raise InputError("A cohort cannot use mechanics or fit the swelling. Remove that.")
    case.scale.require_real()
    if case.model.has_formulas:
        raise InputError(
            "model: a cohort forecasts each second visit from one scan, which needs logistic "
            "growth "
            "and an even motility. Remove the formulas, or use `femdiff calibrate` on each patient."
        )
    for name, table in case.model_dump(exclude_unset=True, exclude_defaults=True).items():
        allowed = _SHARED.get(name, ())
        if name not in _SHARED:
            raise InputError(f"{name}: a cohort cannot use this. Its tables tell each patient.")
        for key in [key for key in table if key not in allowed] if allowed else ():
            raise InputError(f"{name}.{key}: a cohort cannot use this. Remove it.")
    if case.cohort.learn and case.calibrate.prior:
        raise InputError("cohort.learn takes the place of calibrate.prior. Remove one of the two.")
    if any(name.casefold().startswith("treatment") for name in case.calibrate.free or ()):
        raise InputError("calibrate.free: a cohort cannot free the key of a treatment. Remove it.")


def _shifted(values: Mapping[str, Any], origin: float) -> dict[str, Any]:
    def earlier(moment: Any) -> Any:
        if isinstance(moment, list):
            return [earlier(each) for each in moment]
        return moment if isinstance(moment, str) else significant(moment - origin, 12)

    return {key: earlier(value) if key in MOMENTS else value for key, value in values.items()}


class _Patient:
    """Turns one patient's rows into a `Member`, or adds to their `faults`."""

    def __init__(self, case: Case, visits: list[_Row], treatments: list[_Row], faults: list[str]):
        self._case = case
        self._visits = visits
        self._treatments = treatments
        self._faults = faults
        moments = [moment for row in visits for moment in row.moments]
        self._dated = bool(moments) and isinstance(moments[0], str)
        self._first = min((m for m in moments if isinstance(m, str) == self._dated), default=0.0)
        self._origin = 0.0 if self._dated else self._first
        drawn = all("segmentation" in row.values for row in visits)
        self._timed = not (drawn and len(visits) == 2 and not moments)

    @contextmanager
    def _checking(self, place: str) -> Iterator[None]:
        try:
            with about(place):
                yield
        except InputError as error:
            self._faults.append(str(error))

    def _checked(self, rows: list[_Row], check: Callable[[dict[str, Any]], None]) -> list[_Row]:
        """Those that pass, with their times from the first scan."""
        passed = []
        for row in filter(lambda row: row.sound, rows):
            with self._checking(row.place):
                if any(isinstance(moment, str) != self._dated for moment in row.moments):
                    raise InputError("This patient has both dates and plain times. Keep to one.")
                values = _shifted(row.values, self._origin)
                for key in ("same_as", *_MAPS):
                    values.pop(key, None)
                check(values)
                passed.append(row._replace(values=values))
        return passed

    @property
    def _context(self) -> dict[str, Any]:
        start = self._first if self._dated else None
        return {"scale": self._case.scale, "folder": Path(), "start": start, "scanned": True}

    def _check_scan(self, values: dict[str, Any]) -> None:
        """Also fills in what the shared case says of all scans."""
        if "time" not in values and self._timed and len(self._visits) > 1:
            raise InputError("time: This is blank. Fill it in, or delete the row.")
        if "segmentation" in values:
            shared = self._case.cohort.model_dump(include=set(_LABELS), exclude_defaults=True)
            values.update(shared | values)
            if not values.keys() & _LABELS[:2]:
                raise InputError("Give core_labels, oedema_labels or both, in the case's [cohort].")
        scan = ScanSection.model_validate(values, context=self._context)
        if not scan.segmentation:
            sizes_of(scan, scan)

    def _check_treatment(self, values: dict[str, Any]) -> None:
        given = TreatmentSection.model_validate(values, context=self._context)
        for row in self._scans:
            scan = ScanSection.model_validate(row.values, context=self._context)
            if given.mask and scan.segmentation == given.mask and scan.time > max(given.begins, 0):
                raise InputError(
                    "mask: this is a later visit's segmentation, which its forecast must not see. "
                    "Delete the row, since a cavity in a scan counts as a resection anyway."
                )

    def _in_order(self, rows: list[_Row]) -> list[_Row]:
        if not self._timed:
            soon = self._case.scale.convert("1 day", units.TIME)
            return [
                row._replace(values=row.values | {"time": k * soon}) for k, row in enumerate(rows)
            ]
        rows = sorted(rows, key=lambda row: row.moments)
        for before, row in itertools.pairwise(rows):
            if before.moments == row.moments:
                self._faults.append(f"{row.place}: Another visit has this time. Keep one of them.")
        return rows

    def _domain(self, shared: dict[str, Any], brain: str | None) -> dict[str, Any]:
        """With the first visit's own maps, or else with the shared ones moved onto its brain."""
        first = next(row.values for row in self._visits if row.place == self._scans[0].place)
        has_tissue = self._case.domain.has_tissue
        if own := {key: first[key] for key in _MAPS if key in first}:
            return own | {
                k: v for k, v in shared.items() if has_tissue and k not in (*_OTHER_MAPS, *_MAPS)
            }
        return shared | {"register_to": brain} if brain and has_tissue else shared

    def member(self) -> Member | None:
        self._scans = self._in_order(self._checked(self._visits, self._check_scan))
        treatments = self._checked(self._treatments, self._check_treatment)
        if self._faults:
            return None
        case = self._case
        scans = [row.values for row in self._scans]
        tables = tables_of(case, -self._origin)
        tables.pop("output", None)
        tables.pop("cohort", None)
        densities = case.cohort.model_dump(include=set(_DENSITIES), exclude_defaults=True)
        scans[0] = densities | scans[0]
        for scan in scans[1:]:  # a column repeats them
            for key in scan.keys() & scans[0].keys() & set(_DENSITIES):
                if scan[key] == scans[0][key]:
                    del scan[key]
        tables["domain"] = self._domain(tables["domain"], scans[0].pop("brain", None))
        unmoved = "atlas" in tables["domain"] and "register_to" not in tables["domain"]
        if unmoved and any("brain" in scan for scan in scans):
            self._faults.append(
                f"{self._scans[0].place}: brain: This is blank, though a later visit has one. The "
                "atlas is moved onto the first visit's, so fill it in."
            )
            return None
        tables["scan"] = scans
        tables["treatment"] = [*tables.get("treatment", ()), *(row.values for row in treatments)]
        tables["time"] |= {"start": self._first} if self._dated else {}
        others = frozenset(row.values["same_as"] for row in self._visits if "same_as" in row.values)
        with self._checking(self._scans[0].place):
            return Member(checked_case(tables, case.path), self._origin, self._timed, others)
        return None


def _rows_of(case: Case, table: KeyedTable, faults: dict[str, list[str]]) -> dict[str, list[_Row]]:
    """By patient."""
    table = settled(table)
    rows = defaultdict(list)
    for line, cells in table.rows:
        place = f"{table.sheet.title}, line {line}"
        values, complaints = values_of(table, cells, case.scale)
        if name := values.pop("patient", ""):
            rows[name].append(_Row(place, values, not complaints))
        else:
            complaints.insert(0, "patient: This is blank. Name the patient in every row.")
        faults[name] += [f"{place}: {text}" for text in complaints]
    return rows


def _doubts(case: Case, members: Mapping[str, Member], sound: bool) -> Iterator[Notice]:
    """`sound` tells that no patient is missing for a fault."""
    timed = sum(member.timed and len(member.case.scan) > 1 for member in members.values())
    if case.cohort.learn and timed < 2 and sound:
        raise InputError(f"{case.path}: {TOO_FEW}")
    if case.cohort.learn and timed < _FEWEST:
        yield notice("few-patients", count=timed)
    year = case.scale.convert("1 year", units.TIME)
    spellings: dict[str, str] = {}
    for name, member in members.items():
        times = [scan.time for scan in member.case.scan]
        treatments = member.case.treatment
        if any(given.begins > times[-1] + 5 * year for given in treatments):
            yield notice("distant-treatment", name=name)
        if any(later - time > 9 * year for time, later in itertools.pairwise(times)):
            yield notice("distant-visit", name=name)
        if any(a == b for a, b in itertools.combinations(treatments, 2)):
            yield notice("repeated-treatment", name=name)
        plain = "".join(name.casefold().split()).rstrip(".,;")
        if (other := spellings.setdefault(plain, name)) != name:
            yield notice("similar-patients", first=other, second=name)


def read_roster(case: Case, visits: Path, treatments: Path | None = None) -> Roster:
    """Every fault of every row is listed. Only one of a whole table or of the case is raised."""
    with about(case.path):
        _check_shared(case)
    tables = [read_keyed(visits, _VISIT_KEYS, ("segmentation", *SIZES))]
    if treatments:
        keys = set(TreatmentSection.model_fields) - {"arguments"}
        tables.append(read_keyed(treatments, keys, ["kind"]))
    check_clocks(tables, case.scale)
    faults = defaultdict[str, list[str]](list)
    seen = _rows_of(case, tables[0], faults)
    treated = _rows_of(case, tables[1], faults) if treatments else {}
    found = {
        name: _Patient(case, seen[name], treated.get(name, []), faults[name]).member()
        for name in sorted(seen)
    }
    members = {name: member for name, member in found.items() if member}
    if not any(faults.values()) and all(len(m.case.scan) < 2 for m in members.values()):
        raise InputError(f"{visits}: no patient has two visits, so there is nothing to forecast.")
    warnings = [text for table in tables for text in table.warnings]
    named = set(treated).union(*(member.same_as for member in members.values()))
    if unknown := sorted(named - set(seen)):
        warnings.append(notice("no-visits", count=len(unknown), names=", ".join(unknown[:5])))
    warnings += _doubts(case, members, sound=not any(faults.values()))
    return Roster(
        members,
        {name: faults[name] for name in ("", *found) if faults[name]},
        {table.sheet.title: table.unused for table in tables},
        warnings,
        {path for table in tables for path in (table.sheet.path, *files_in(table))},
    )
