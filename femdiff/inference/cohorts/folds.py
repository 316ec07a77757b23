"""Priors that are learnt from a cohort: one from all of it, and one without each fold."""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path

from mpi4py import MPI

from meshes import InputError
from meshes.parallel import Comm, shared_out

from ...case.roster import TOO_FEW
from ...storage.records import Records
from ..patients.learning import learn
from ..patients.prior import Prior, Timeline

FOLDS = 5


def folds_of(persons: Mapping[str, str]) -> dict[str, int]:
    """A number from 1 for each patient. The persons are dealt out in the order of their names."""
    places = {person: k for k, person in enumerate(sorted(set(persons.values())))}
    if len(places) < 2:
        raise InputError(TOO_FEW)
    return {name: 1 + places[person] % FOLDS for name, person in persons.items()}


def _learnt(timelines: Sequence[Timeline], fold: int, folder: Path) -> Prior:
    records = Records(folder, MPI.COMM_SELF)
    return Prior(**records.kept([fold, timelines], lambda: learn(timelines)))


def learnt_priors(
    timelines: Mapping[str, Timeline], folds: Mapping[str, int], folder: Path, comm: Comm
) -> dict[int, Prior]:
    """By the fold that each was learnt without. That of 0 is from all patients."""
    numbers = sorted({0, *folds.values()})
    jobs = [
        partial(_learnt, [t for name, t in timelines.items() if folds[name] != fold], fold, folder)
        for fold in numbers
    ]
    return dict(zip(numbers, shared_out(comm, jobs), strict=True))
