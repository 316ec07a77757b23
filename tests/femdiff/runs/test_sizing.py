"""What `check` foresees of a job."""

from pathlib import Path

import pytest

import femdiff
from femdiff.solver.engine import MeshRun
from tests.helpers import ROOT


@pytest.mark.slow
def test_the_nodes_and_the_disk_are_those_of_the_run(monkeypatch):
    keys = {"domain.spacing": 2, "output.report": False, "solver.estimate_error": False}
    case, sizes = femdiff.read_case(ROOT / "demos/glioma.toml", keys), []
    close = MeshRun.__exit__
    monkeypatch.setattr(
        MeshRun, "__exit__", lambda run, *_: (sizes.append(run.patch.size), close(run))
    )
    found, _ = femdiff.check(case), femdiff.run(case, "out")
    assert found["job"]["solved_nodes"] == pytest.approx(sizes[-1], rel=0.1)
    assert sizes[-1] < 0.6 * found["nodes"]
    stored = {file.name: file.stat().st_size for file in Path("out").glob("*/*.h5")}
    [checkpoint] = (size for name, size in stored.items() if name.startswith("checkpoint"))
    assert found["job"]["disk"] == pytest.approx(sum(stored.values()) + 2 * checkpoint, rel=0.02)
