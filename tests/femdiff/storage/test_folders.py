"""Users' files are never lost, and a run counts as done only if it is whole and unchanged."""

import os
import signal
from pathlib import Path

import numpy as np
import pytest

import femdiff
from femdiff import InputError, read_case
from tests.cases import LINE, PATIENT, save_patient
from tests.helpers import cli, python, summary, write

SQUARE = """SetFactory("OpenCASCADE");
Include "side.geo";
Rectangle(1) = {0, 0, 0, side, side};
Physical Surface("all") = {1};
Physical Surface("part") = {1};
"""


def test_overwriting_spares_inputs_and_strangers():
    start, path = write("profile.csv", "position,density\n0,0.5\n"), write("c.toml", LINE)
    with pytest.raises(InputError, match="not written by femdiff"):
        femdiff.run(path, ".", overwrite=True)
    assert start.read_text().endswith("0.5\n")
    femdiff.check(read_case(path, {"domain.size": [3, 3]}), "out")
    Path("out/profile.csv").write_bytes(start.read_bytes())
    for command in (femdiff.run, femdiff.automaton):
        with pytest.raises(InputError, match="is an input"):
            command(read_case(path, {"initial.profile": "out/profile.csv"}), "out", overwrite=True)
    with pytest.raises(InputError, match="is an input"):
        femdiff.fit(path, "out/profile.csv", "out", overwrite=True)
    with pytest.raises(InputError, match="is an input"):
        femdiff.check(read_case(path, {"domain": {"mesh": "out/mesh.xdmf"}}), "out", overwrite=True)


def test_restarting_a_demo_keeps_the_edited_case():
    keys = {"domain.spacing": 4, "time": {"end": 1}, "output.report": False}
    femdiff.demo("cylinder", "out", overrides=keys)
    write("out/cylinder.toml", "# mine")
    assert femdiff.demo("cylinder", "out", overrides=keys, restart=True).summary["finished"]
    assert Path("out/cylinder.toml").read_text() == "# mine"


def test_a_change_behind_a_file_or_in_an_order_is_noticed():
    write("m.geo", SQUARE), write("side.geo", "side = 1;\n")
    regions = {"all": {"growth": 1}, "part": {"growth": 0}}
    keys = {"domain": {"mesh": "m.geo", "spacing": 0.5}, "regions": regions}
    femdiff.run(read_case(write("c.toml", LINE), keys), "out")
    swapped = read_case("c.toml", {**keys, "regions": dict(reversed(regions.items()))})
    with pytest.raises(InputError, match="the order of regions"):
        femdiff.run(swapped, "out", restart=True)
    femdiff.check(read_case("c.toml", keys), "mesh")
    stored = read_case("c.toml", {"domain": {"mesh": "mesh/mesh.xdmf"}})
    femdiff.sweep(stored, {"model.p": np.array([0.5])}, "sweep")
    write("side.geo", "side = 3;\n")
    with pytest.raises(InputError, match=r"domain\.mesh was"):
        femdiff.run(read_case("c.toml", keys), "out", restart=True)
    femdiff.check(read_case("c.toml", keys), "mesh", overwrite=True)
    with pytest.raises(InputError, match=r"domain\.mesh was"):
        femdiff.sweep(stored, {"model.p": [0.5]}, "sweep")


def test_a_sweep_cut_short_among_the_images_makes_them_later(monkeypatch):
    from femdiff.runs import images

    def killed(*_):
        raise KeyboardInterrupt

    def signalled(*arguments, original=images.write_images):
        os.kill(os.getpid(), signal.SIGTERM)
        return original(*arguments)

    save_patient()
    case, vary = read_case(write("c.toml", PATIENT), {"domain.spacing": 2}), {"model.p": [0.5, 1]}
    monkeypatch.setattr(images, "write_images", killed)
    with pytest.raises(KeyboardInterrupt):
        femdiff.sweep(case, vary, "out")
    assert not summary("out/model.p=0.5")["finished"]
    monkeypatch.setattr(images, "write_images", signalled)
    first, second = femdiff.sweep(case, vary, "out").summary["runs"]
    assert Path("out/model.p=0.5/density.nii.gz").exists() and not first["error"]
    assert "Stopped by a signal" in second["error"]


@pytest.mark.slow
def test_no_rank_waits_for_one_that_never_solves():
    vary = "--vary", "output.probes=[[5]]", "--vary", "output.probes=[[50]]"
    done = cli("sweep", write("c.toml", LINE), *vary, ranks=2, status=1, timeout=90)
    assert "Made 2 runs" in done.stdout and "1 failed" in done.stdout
    script = """
import femdiff
from mpi4py import MPI
if MPI.COMM_WORLD.rank == 1:
    print(femdiff.run("c.toml", comm=MPI.COMM_SELF).times)
assert femdiff.run("c.toml", "together").summary["ranks"] == 2
"""
    assert python("-c", script, ranks=2, timeout=90).stdout.strip() == "[0.0, 1.0]"
