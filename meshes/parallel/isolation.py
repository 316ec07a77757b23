"""Run a reader or a mesher in a process of its own.

On a damaged file, gmsh can crash and meshio can loop for ever or exit. Here either becomes an error
that names the file.
"""

import math
import os
import pickle
import resource
import signal
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ..errors import InputError

_CHILD = (
    "import sys; sys.path[:] = sys.argv[2:]; from meshes.parallel.isolation import serve; serve()"
)


def isolated[T](name: object, job: Callable[..., T], *args: Any, seconds: float = math.inf) -> T:
    """`job(*args)`, within `seconds` of processor time."""
    with tempfile.TemporaryDirectory() as folder:
        exchange = Path(folder, "job")
        exchange.write_bytes(pickle.dumps((job, args, seconds)))
        done = subprocess.run(
            [sys.executable, "-P", "-c", _CHILD, exchange, *sys.path],
            env={**os.environ, "MPI4PY_RC_INITIALIZE": "0", "OPENBLAS_NUM_THREADS": "1"},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            check=False,
        )
        answer = exchange.with_name("answer")
        if -done.returncode in (signal.SIGTERM, signal.SIGUSR1):  # as sent to a whole job
            raise InterruptedError(f"Stopped by a signal while reading {name}. Run it again.")
        if done.returncode < 0 or not (answer.exists() or b"Traceback" in done.stderr):
            what = "never finishes" if done.returncode == -signal.SIGXCPU else "crashes"
            raise InputError(f"{name}: the reader or mesher {what} on it. Export it again.")
        if done.returncode:
            raise RuntimeError(f"{name}: {done.stderr.decode(errors='replace')}")
        with answer.open("rb") as file:
            error, result = pickle.load(file)
    if error:
        raise error
    return result


def serve() -> None:
    exchange = Path(sys.argv[1])
    job, args, seconds = pickle.loads(exchange.read_bytes())
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    if math.isfinite(seconds):
        spent = sum(resource.getrusage(resource.RUSAGE_SELF)[:2])
        ceiling = resource.getrlimit(resource.RLIMIT_CPU)[1]
        if ceiling == resource.RLIM_INFINITY:
            resource.setrlimit(resource.RLIMIT_CPU, (math.ceil(spent + seconds), ceiling))
    outcome: tuple[Exception | None, Any]
    try:
        outcome = None, job(*args)
    except (InputError, RuntimeError, MemoryError) as error:
        outcome = error, None
    with exchange.with_name("answer").open("wb") as file:
        pickle.dump(outcome, file, protocol=5)
