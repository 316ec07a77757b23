"""Serves the interface of the PredictGBM benchmark: from one scan, a ranking of the voxels.

    python tools/predictgbm.py [INPUT_FOLDER [OUTPUT_FOLDER]]

It reads Patient-00000/00000-{gm,wm,tumorseg}.nii.gz, and writes 00000.nii.gz. It runs under mpiexec
too. The ranking starts from the scan's own outlines, and nothing is fitted.
"""

import shutil
import sys
import tempfile
from pathlib import Path

from mpi4py import MPI

import femdiff
import meshes

MARGIN = 15  # mm
# Only the ratio of the rates matters to the ranking. It gives the front a width of 2.3 mm.
MODEL = femdiff.Model(femdiff.ContactLaw(0.95, "fcc", diffusivity=0.13), growth=0.025)


def rank(patient: Path, out: Path) -> None:
    number, comm = patient.name.removeprefix("Patient-"), MPI.COMM_WORLD
    white, grey, labels = (patient / f"{number}-{name}.nii.gz" for name in ("wm", "gm", "tumorseg"))
    seen = femdiff.Segmentation(meshes.read_image(labels), core_labels=[1, 3], oedema_labels=[2])
    brain = meshes.brain(white, grey, include=seen.lesion)
    output = femdiff.Output(plan_margin=MARGIN, report=False)
    with tempfile.TemporaryDirectory() as aside:
        folder = Path(comm.bcast(aside))
        femdiff.solve(MODEL, brain, initial=seen, times=1, output=output, out=folder)
        if comm.rank == 0:
            out.mkdir(parents=True, exist_ok=True)
            shutil.copy(folder / "plan-ranking.nii.gz", out / f"{number}.nii.gz")


def main(inputs: str = "/mlcube_io0", outputs: str = "/mlcube_io1") -> None:
    if not (patients := sorted(Path(inputs).glob("Patient-*/"))):
        sys.exit(f"error: {inputs} holds no folder such as Patient-00000. Check the path.")
    for patient in patients:
        rank(patient, Path(outputs))


if __name__ == "__main__":
    main(*sys.argv[1:])
