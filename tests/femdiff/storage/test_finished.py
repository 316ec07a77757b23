"""What a folder holds at each moment of a run, as a kill would leave it."""

import itertools
import os
from pathlib import Path

import numpy as np
import pytest

import femdiff
from femdiff import read_case
from femdiff.runs import recorder
from femdiff.storage import fields
from tests.helpers import frames, summary, table, write

CASE = """
model.p = 0.5
domain = {shape = "box", size = [8, 4], spacing = 1}
boundary.xmin = 1
time.end = 4
automaton.replicas = 8
solver.estimate_error = false
"""
SIZES = """
units = {length = "mm", time = "day"}
model = {p = 0.5, diffusivity = 0.1, growth = 0.02}
scan = [{time = 0, diameter = 20}, {time = 60, diameter = 24}]
time.end = 100
"""
AGAIN = {"restart": True}
COMMANDS = {
    "run": (lambda **how: femdiff.run("case.toml", "out", **how), AGAIN),
    "automaton": (lambda **how: femdiff.automaton("case.toml", "out", **how), AGAIN),
    "compare": (lambda **how: femdiff.compare("case.toml", "out", **how), AGAIN),
    "calibrate": (lambda **how: femdiff.calibrate("sizes.toml", "out", **how), AGAIN),
    "sweep": (
        lambda **how: femdiff.sweep("case.toml", {"model.p": [0.7]}, "out", **how),
        {"overwrite": True},
    ),
    "demo": (
        lambda **how: femdiff.demo("cylinder", "out", overrides={"domain.spacing": 4}, **how),
        AGAIN,
    ),
}


@pytest.mark.parametrize("name", COMMANDS)
def test_no_file_appears_beside_a_summary_that_is_finished(name, monkeypatch):
    write("case.toml", CASE)
    write("sizes.toml", SIZES)
    top = Path("out/summary.json").resolve()
    written = []

    def watched(source, target, original=os.replace, **options):
        path = Path(target).resolve()
        if path.is_relative_to(top.parent) and path != top:
            assert not (top.exists() and summary(top.parent)["finished"]), path
            written.append(path.suffix)
        original(source, target, **options)

    monkeypatch.setattr(os, "replace", watched)
    command, again = COMMANDS[name]
    for how in ({}, again):
        written.clear()
        assert command(**how).summary["finished"] and summary("out")["finished"]
        assert ".html" in written


def many_saves(count):
    keys = {"time.save": np.linspace(0, 4, count + 1)[1:].tolist(), "output.report": False}
    return read_case(write("case.toml", CASE), keys)


@pytest.fixture
def listed(monkeypatch):
    """The times in each index that is written, by a clock on which each costs as much as a step."""
    counts = []
    ticks = itertools.count()

    def counted(self, times, original=fields.FieldFiles.write_index):
        counts.append(len(times))
        original(self, times)

    monkeypatch.setattr(fields.FieldFiles, "write_index", counted)
    monkeypatch.setattr(recorder, "monotonic", lambda: next(ticks) + sum(counts))
    return counts


@pytest.mark.parametrize("command", [femdiff.run, femdiff.automaton])
def test_many_saved_times_are_not_all_listed_anew_for_each(command, listed):
    command(many_saves(200), "out")
    assert sum(listed) < 1000  # and not 200² / 2
    assert frames("out")[2] == pytest.approx(np.linspace(0, 4, 201))
    assert len(table("out/probes.csv")["time"]) == 201


def test_a_run_that_dies_between_two_listings_opens_and_restarts(listed, monkeypatch):
    def dying(self, number, *rest, original=fields.FieldFiles.add_frame):
        if number == 90:
            raise KeyboardInterrupt
        original(self, number, *rest)

    whole = femdiff.run(many_saves(100), "whole")
    with monkeypatch.context() as patch:
        patch.setattr(fields.FieldFiles, "add_frame", dying)
        with pytest.raises(KeyboardInterrupt):
            femdiff.run(many_saves(100), "out")
    left = femdiff.load("out")
    assert 1 < len(left.times) < 90 and frames("out")[2] == left.times
    assert np.array_equal(left.density(), whole.density(left.times[-1]))
    assert femdiff.run(many_saves(100), "out", restart=True).mass == whole.mass
    assert np.array_equal(frames("out")[3], frames("whole")[3])
