"""The keys of a run's summary.json, on either engine. docs/results.md tells what each means."""

from collections.abc import Mapping
from typing import Any, NotRequired, TypedDict

ByName = dict[str, float]  # or by threshold


class Event(TypedDict):
    time: float
    kind: str
    mass: float
    before: dict[str, float]  # a row of the series


class Errors(TypedDict):
    mass: float
    volumes: ByName
    mechanics: NotRequired[ByName]


class FieldSummary(TypedDict, total=False):
    """Of one population or substance. Each key is as for all cells."""

    mass: float
    mass_error: float | None
    min: float
    max: float
    volumes: ByName
    flux: ByName
    flux_error: dict[str, float | None]
    budget: ByName
    errors: Errors | None


class Summary(TypedDict, total=False):
    """A fit and a calibration store that of their best run, with keys of their own beside these."""

    format: int
    engine: str
    finished: bool
    stopped: bool
    steady: bool
    times: list[float | None]
    dates: dict[str, str]
    units: dict[str, str]
    measure: float
    nodes: int
    dimension: int
    profile: str
    center: list[float]
    steps: float
    ranks: int
    warnings: list[str]
    silenced: list[str]
    note: str
    case: Mapping[str, Any] | None
    versions: dict[str, str]
    # At the last time
    time: float | None
    mass: float
    min: float
    max: float
    cells: float | None
    volumes: ByName
    diameters: ByName
    beyond: ByName
    growth_speeds: dict[str, float | None]
    flux: ByName
    populations: dict[str, FieldSummary]
    substances: dict[str, FieldSummary]
    field: str  # in the view of one of those alone
    # Of the finite elements
    mechanics: ByName
    events: list[Event]
    errors: Errors | None
    budget: ByName | None
    mass_moved: float
    rejected_steps: int
    newton_iterations: int
    linear_iterations: int
    outside: dict[str, ByName]
    # Of the automaton
    mass_error: float | None
    flux_error: dict[str, float | None]
    precision: float | None
    replicas: int
    sites: int
    averaged: bool
    # Of a patient
    registration: dict[str, Any]
    follow_up: dict[str, Any]
    follow_up_time: float
    follow_up_cavity: float
    follow_up_alignment: ByName
    baselines: dict[str, Any]
    plans: dict[str, Any]
    coverage: dict[str, Any]
