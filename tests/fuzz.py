"""Damaged files for the parsers: each must give a result or a refusal, in time and in memory.

    python -m tests.fuzz PARSER,... [SECONDS] [SEED] [MOST FILES]

runs each for that much processor time (by default ten minutes), in the working directory's folder
fuzz. A file that fails is kept there. Readers run in this very process, so a signal ends it.
"""

import faulthandler
import json
import os
import random
import re
import resource
import signal
import subprocess
import sys
import warnings
from collections import Counter
from functools import partial
from pathlib import Path

import numpy as np
from mpi4py import MPI

import femdiff
import meshes
from meshes.files.formats import parse
from meshes.files.geo import check_script
from meshes.files.reading import as_domain
from meshes.scans.reading import files_behind
from meshes.scans.reading import parse as parse_image
from tests.fuzz_formulas import FORMULAS, try_formula, write_formulas
from tests.fuzz_tables import TABLES, try_table, within_archive, write_tables
from tests.meshes.files import samples, writers

MEMORY, PATIENCE = 4e9, 20  # bytes of address space, and seconds for one file
WORDS = (
    b'0 1 -1 2 7 99 1000000 2147483648 99999999999999999999 1e308 -1e-320 nan inf 0.5 x , * ; " < $'
)
# The files that each parser starts from, among those that `write_meshes` leaves.
MESHES = {
    "abaqus": "*.inp",
    "nastran": "*.bdf",
    "medit": "[gm]*.mesh",
    "netgen": "*net*[lh]",
    "msh": "*2.2*.msh",
    "xdmf": "*.xdmf",
    "stl": "*.stl",
    "obj": "*.obj",
    "off": "*.off",
    "ply": "*.ply",
    "geo": "*.geo",
}
SCANS = {
    "dicom": "[de]*.dcm",
    "structures": "s*.dcm",
    "seg": "m*.dcm",
    "jpeg": "j*.dcm",
    "nrrd": "*.nrrd",
}


class Hang(BaseException):
    """Not an Exception, which a reader would turn into a refusal."""


def mutated(data, rng):
    for _ in range(rng.choice([1, 1, 1, 2, 4])):
        how, place = rng.random(), rng.randrange(len(data) + 1)
        pieces = re.split(rb"(\n)" if how < 0.3 else rb"([\s,<>=\"/]+)", data)
        k, other = (2 * rng.randrange(len(pieces) // 2 + 1) for _ in range(2))
        if how < 0.75:  # drop, repeat or replace a line or a word
            choices = [b"", pieces[other], pieces[k] + b"\n" + pieces[k]]
            pieces[k] = rng.choice(choices + WORDS.split() * (how > 0.45))
            data = b"".join(pieces)
        elif how < 0.95:
            data = data[:place] + rng.randbytes(rng.choice([0, 1, 1, 4])) + data[place + 1 :]
        else:
            data = data[:place]
    return data


def write_meshes():
    if not Path("parts").exists():
        subprocess.run(
            [sys.executable, writers.__file__, "1", "mixed", "1"], check=True, capture_output=True
        )
        subprocess.run(
            [sys.executable, writers.__file__, "1", "netgen", "1"], check=True, capture_output=True
        )
    texts = {
        "inp": "ASSEMBLY",
        "bdf": "BULK",
        "obj": "OBJ",
        "off": "OFF",
        "stl": "STL",
        "xdmf": "XDMF",
        "geo": "GEO",
    }
    for ending, name in texts.items():
        Path(f"sample.{ending}").write_text(getattr(samples, name), encoding="utf-8")
    for layout in ("ascii", "binary_big_endian"):
        Path(f"{layout}.ply").write_bytes(samples.ply(layout))
    facets = np.zeros(12, "3<f4,(3,3)<f4,<u2")
    facets["f1"] = samples.CORNERS[samples.TRIANGLES]
    Path("binary.stl").write_bytes(bytes(80) + (12).to_bytes(4, "little") + facets.tobytes())


def try_mesh(path, solve):
    if path.suffix == ".geo":  # the guard alone, as the language is gmsh's
        return check_script(path)
    if path.suffix == ".msh" and not path.read_bytes().startswith(b"$MeshFormat\n2.2 "):
        return meshes.read_mesh(path)  # by gmsh, which needs its own process
    domain = as_domain(parse(path), 1.0, MPI.COMM_SELF)
    assert 0 < domain.measure < np.inf
    if solve and "can stall the solver" not in str(domain.warnings):
        model = femdiff.Model(femdiff.PowerLaw(0, domain.spacing**2))
        options = {"initial": 0.5, "times": 1e-3, "step": 1e-3}
        assert np.isclose(
            femdiff.solve(model, domain, **options).mass, domain.measure / 2, rtol=1e-3
        )


def write_scans():
    from tests.meshes.scans import writers
    from tests.meshes.scans.test_formats import LABELS, OBLIQUE, circle

    for name in ("enhanced", "rt-dose", "rt-structures"):
        writers.FORMATS[name](name.removeprefix("rt-"), LABELS[2:5, 1:4, 1:4], OBLIQUE)
    Path(writers.series("series", LABELS[:3, :3, :1], OBLIQUE), "IM0").replace("dicom.dcm")
    writers.jpeg_lossless(writers.rt_dose("jpeg", LABELS[2:5, 1:4, 1:4], OBLIQUE))
    rings = [circle(r, z, x)[::25] for z in (0, 2, 4, 10) for r, x in ((5, 0), (2, 0), (3, 5))]
    marker = writers.contour(rings[0][:1], "POINT")
    writers.structure_set("stated", {"a": [*rings, rings[0]], "b": [marker]}, 2, "1.2")
    writers.structure_set("sparse", {"a": rings[::3], "b": rings[:2]})
    for kind in ("BINARY", "FRACTIONAL", "LABELMAP"):
        segments = {"a": LABELS[2:5, 1:4, 1:4] == 1, "b": LABELS[2:5, 1:4, 1:4] == 2}
        writers.seg(f"mask-{kind}", segments, OBLIQUE, kind)
    writers.early_slicer("early", LABELS[:3, :3, :3] > 0, OBLIQUE, (1, 0, 1))
    more = "Segment0_Name:=a\nSegment0_Layer:=1\nSegment0_LabelValue:=1\nSegment1_ID:=b\n"
    writers.nrrd("layers", np.ones((2, 2, 2, 2)), OBLIQUE, more=more + 'space units: "m" "m" "m"\n')
    more = "measurement frame: (0,1,0) (1,0,0) (0,0,1)\n"
    writers.nrrd("tensors", np.ones((2, 2, 1, 9)), OBLIQUE, kind="3D-matrix", more=more)


def try_scan(path, _):
    # ITK's decoder can crash on a damaged JPEG, so it gets the process that a user's file gets.
    read = meshes.read_image if b"1.2.840.10008.1.2.4." in path.read_bytes() else parse_image
    image = read(path, components=True)
    if image.notes.draw:
        image = image.select([*image.notes.segments][:1])
    assert np.isfinite(image.data).all() and np.isfinite(image.affine).all()


def spent():
    return sum(os.times()[:4])  # with that of readers in processes of their own


def fuzz(parser, seconds=600.0, seed=0, most=np.inf):
    """The number of results and of refusals. Anything else is raised."""
    write, attempt = (write_scans, try_scan) if parser in SCANS else (write_meshes, try_mesh)
    if parser in TABLES:
        write, attempt = write_tables, try_table
    if parser in FORMULAS:
        write, attempt = write_formulas, try_formula
    write()
    seeds = sorted(Path().glob({**MESHES, **SCANS, **TABLES, **FORMULAS}[parser]))
    rng, counts, end = random.Random(seed), Counter(), spent() + seconds
    while spent() < end and counts.total() < most:
        original = rng.choice(seeds)
        path = original.with_name(f"_{os.getpid()}{original.suffix}")
        data, change = original.read_bytes(), partial(mutated, rng=rng)
        path.write_bytes(within_archive(data, change, rng) if data[:2] == b"PK" else change(data))
        signal.setitimer(signal.ITIMER_PROF, PATIENCE)
        try:
            files_behind(path)
            attempt(path, rng.random() < 0.1)
            counts["results"] += 1
        except meshes.InputError as error:
            if "more memory" in str(error):
                raise
            counts["refusals"] += 1
        except femdiff.SolverError:
            counts["refusals"] += 1
        signal.setitimer(signal.ITIMER_PROF, 0)
        path.unlink()
    return counts


def hang(*_):
    raise Hang


def main(parsers, *numbers):
    faulthandler.enable()
    warnings.simplefilter("ignore")
    signal.signal(signal.SIGPROF, hang)
    resource.setrlimit(resource.RLIMIT_AS, (int(MEMORY),) * 2)
    os.environ["FEMDIFF_MAX_VOXELS"] = str(MEMORY / 40)  # the default is for a larger machine
    folder = Path("fuzz", parsers[0])
    folder.mkdir(parents=True, exist_ok=True)
    os.chdir(folder)
    for old in Path().glob("_*"):
        old.unlink()
    for parser in parsers:
        print(parser, json.dumps(fuzz(parser, *numbers)), flush=True)


if __name__ == "__main__":
    main(sys.argv[1].split(","), *map(int, sys.argv[2:]))
