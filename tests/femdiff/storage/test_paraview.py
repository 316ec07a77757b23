"""ParaView's own reading of a result."""

import json
import shutil
import subprocess

import numpy as np
import pytest

import femdiff
import meshes
from tests.helpers import phantom, write

SCRIPT = """
import json
from paraview import servermanager, simple
reader = simple.{}
times, masses = list(reader.TimestepValues), []
for time in times:
    reader.UpdatePipeline(time)
    tissue = reader
    if "cavity" in reader.CellData.keys():  # nodes on its wall hold the density beside it
        tissue = simple.Threshold(reader, Scalars=["CELLS", "cavity"])
        tissue.LowerThreshold, tissue.UpperThreshold = 0, 0.5
    integral = simple.IntegrateVariables(tissue)
    integral.UpdatePipeline(time)
    masses.append(servermanager.Fetch(integral).GetPointData().GetArray("density").GetValue(0))
print(json.dumps([times, masses]))
"""
WHITE, GREY, AFFINE = phantom()
DOMAINS = {
    "triangles": lambda: meshes.disk(12, 1),
    "tetrahedra": lambda: meshes.ball(12, 2),
    "voxels": lambda: meshes.brain(meshes.Image(WHITE, AFFINE), meshes.Image(GREY, AFFINE)),
}


@pytest.mark.long
@pytest.mark.parametrize("name", DOMAINS)
@pytest.mark.parametrize(
    "reader",
    ["XDMFReader(FileNames=['out/density.xdmf'])", "Xdmf3ReaderT(FileName=['out/density.xdmf'])"],
)
def test_paraview_finds_the_same_mass_and_times(name, reader):
    assert shutil.which("pvpython"), "Install ParaView: tools/system-packages --validate"
    domain = DOMAINS[name]()
    result = femdiff.solve(
        femdiff.Model(femdiff.PowerLaw(0, 0.2), 0.05),
        domain,
        initial=femdiff.Gaussian([6, 0, 0], 3),
        treatments=femdiff.Resection(7, threshold=0.6),
        times=[2.5, 5, 10],
        output=femdiff.Output(report=False),
        out="out",
    )
    command = [shutil.which("pvpython"), write("read.py", SCRIPT.format(reader))]
    done = subprocess.run(
        command,
        env={"PATH": "/usr/bin:/bin:/usr/local/bin"},
        capture_output=True,
        text=True,
        timeout=240,
    )
    assert done.returncode == 0, done.stderr
    times, masses = json.loads(done.stdout.splitlines()[-1])
    ours = np.interp(result.times, result.series["time"], result.series["mass"])
    print(name, np.abs(masses / ours - 1).max())
    assert result.frame().cavity.any() and times == [0, 2.5, 5, 10]
    # ParaView cuts a hexahedron into tetrahedra, on which ρ is not quite the trilinear one.
    assert masses == pytest.approx(ours, rel=1e-4 if name == "voxels" else 1e-9)
