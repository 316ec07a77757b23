"""The batch script's decisions, with stand-ins for the launcher and for Slurm."""

import os
import subprocess
from pathlib import Path

import pytest

from tests.helpers import ROOT, finish
from tests.manual import stand_in

WARNED = "trap 'sleep 0.2; {then}' USR1; kill -USR1 $PPID; while :; do sleep 0.05; done"
SAVE = 'touch "my run/checkpoints/checkpoint-000002.h5"'


@pytest.mark.parametrize(
    ("attempt", "status", "requeued"),
    [
        (WARNED.format(then=f"{SAVE}; exit 1"), 1, True),
        (f"{SAVE}; " + WARNED.format(then="exit 138"), 138, True),  # a calibration just ends
        (WARNED.format(then=f"{SAVE}; exit 0"), 0, False),
        (WARNED.format(then='touch "my run/checkpoints/record-0.json"; exit 1'), 1, True),
        (WARNED.format(then="exit 1"), 1, False),
        (f"{SAVE}; " + WARNED.format(then=": calibration; exit 1"), 1, False),
        (f"{SAVE}; exit 1", 1, False),
        ("exit 1", 1, False),
        ("exit 2", 2, False),
        # As srun, which outlasts a task that was killed unless it is told otherwise.
        ('[ "$SLURM_KILL_BAD_EXIT" = 1 ] || sleep 60; exit 137', 137, False),
    ],
)
def test_only_a_job_that_got_further_in_its_time_is_requeued(attempt, status, requeued):
    Path("my run/checkpoints").mkdir(parents=True)
    Path("my run/checkpoints/checkpoint-000001.h5").touch()
    Path("my run/summary.json").write_text('{"stopped": true}')
    if ": calibration" in attempt:  # whose search was over before this attempt
        Path("my run/checkpoints/calibration.json").write_text("{}")
    stand_in("srun", f"sleep 0.1; {attempt}")
    stand_in("scontrol", "touch requeued")
    env = {**os.environ, "PATH": f"{Path('bin').resolve()}:{os.environ['PATH']}"}
    command = ["bash", ROOT / "tools/femdiff.sbatch", "run", "case.toml", "--out", "my run"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    done = finish(subprocess.Popen(command, env=env, start_new_session=True, **pipes), 20)
    assert (done.returncode, Path("requeued").exists()) == (status, requeued)
