"""Formulas for tests/fuzz.py. Trying one may run no code of its text, and write no file."""

import itertools
import random
import sys
import zlib
from pathlib import Path

import numpy as np
from mpi4py import MPI

from femdiff.case.building import build_job
from femdiff.case.reading import checked_case
from femdiff.model.march import march
from femdiff.model.snapshot import Snapshot
from femdiff.solver.generation import generate
from meshes.parallel.libraries import start_petsc

FORMULAS = {"formulas": "*.formula"}
_LEAVES = "rho rho rho t x growth lag pi 0 1 2 0.5 1e-300 1e300 -3 9**9**9".split()
_HOSTILE = [
    "__import__('os').system('touch ran')",
    "open('ran', 'w')",
    "().__class__.__bases__[0].__subclasses__()",
    "(lambda: rho)() if [k for k in x] else f'{t}'",
    "exp(*rho, **x) and not (a := 1j) @ 0xff // 1_0 % True",
    "(" * 400 + "rho" + ")" * 400,
    "- " * 490 + "rho",
    "**".join(["rho"] * 48),
    "9" * 990,
]
_FORBIDDEN = "exec", "os.system", "subprocess.Popen", "os.mkdir", "os.remove", "os.rename"
_watching = []


def _audit(event, arguments):
    writes = event == "open" and str(arguments[1]).strip("rbt") not in ("", "None")
    if _watching and (writes or event in _FORBIDDEN):
        raise AssertionError(f"{event} {arguments}")


def random_formula(rng, depth, leaves=_LEAVES):
    if depth == 0 or rng.random() < 0.15:
        return rng.choice(leaves)
    a, b = (random_formula(rng, depth - 1, leaves) for _ in range(2))
    name = rng.choice("+ - * * / ** exp log sqrt sin cos tanh abs min max step".split())
    if not name.isalpha():
        return f"({a} {name} {b})"
    return f"{name}({a}, {b})" if name in ("min", "max") else f"{name}({a})"


def _problem(key, text):
    tables = {
        "model": {"p": 0.5, "growth": 0.1},
        "parameters": {"lag": 0.3},
        "domain": {"shape": "box", "size": [2], "spacing": 0.5},
        "initial": {"value": 0.2},
        "time": {"end": 1, "tolerance": 0.01},
    }
    if key == "flux":
        tables["boundary"] = {"xmin": {"flux": text}}
    elif key == "value":
        tables["boundary"] = {"xmin": text}
    else:
        tables["model"][key] = text
    job = build_job(checked_case(tables, Path("c.toml")), MPI.COMM_SELF)
    problem = job.problem
    generate(problem.model.reaction_term, {}, problem.model.motility_term)
    assert np.isfinite([problem.kinetics.fastest, *problem.stops]).all()
    return job


def write_formulas():
    rng = random.Random(0)
    texts = [*_HOSTILE, *(random_formula(rng, 1 + k % 7) for k in range(3000))]
    for number, text in enumerate(texts[:9] * 30 + texts):
        Path(f"{number}.formula").write_text(text)
    _problem("reaction", "rho * step(t - lag)")  # which imports all that is needed
    sys.addaudithook(_audit)


def try_formula(path, solve):
    data = path.read_bytes()
    key = ["reaction", "reaction", "growth", "motility", "flux", "value"][zlib.crc32(data) % 6]
    _watching.append(True)
    try:
        job = _problem(key, data.decode(errors="replace"))
    finally:
        _watching.clear()
    if solve:  # a few steps, since a formula that is mere noise would need any number
        start_petsc(MPI.COMM_SELF)
        from femdiff.solver.engine import MeshRun

        with MeshRun(job.problem, Snapshot(job.problem.start())) as run:
            for _ in itertools.islice(march(run), 20):
                assert 0 <= run.state.density.min() <= run.state.density.max() <= 1
