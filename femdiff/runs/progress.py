"""How far a run has come: a bar on a terminal, plain lines in a log."""

import os
import sys
import time
from datetime import timedelta
from pathlib import Path
from typing import Any, Self

_LINE_EVERY = 10.0  # seconds


def on_terminal() -> bool:
    """Whether standard error reaches a terminal, directly or through mpiexec's pipes."""
    if os.environ.get("TERM", "dumb") == "dumb":
        return False
    if sys.stderr.isatty():
        return True
    try:
        if not os.readlink("/proc/self/fd/2").startswith(("pipe:", "socket:")):
            return False
        process = Path("/proc", str(os.getppid()))
        if (process / "comm").read_text().startswith("hydra_pmi_proxy"):
            process = Path("/proc", (process / "stat").read_text().rpartition(")")[2].split()[1])
        launched = (process / "comm").read_text().startswith(("mpiexec", "mpirun", "prterun"))
        return launched and os.readlink(process / "fd/2").startswith(("/dev/pts/", "/dev/tty"))
    except OSError:
        return False


class Progress:
    """Reports on standard error, if `shown`."""

    def __init__(self, shown: bool) -> None:
        self._shown = shown
        self._bar: Any = None
        self._started = self._printed = time.monotonic()
        self._first: float | None = None

    def __enter__(self) -> Self:
        if self._shown and on_terminal():
            from rich import console, progress

            self._bar = progress.Progress(
                progress.BarColumn(bar_width=24),
                progress.TaskProgressColumn(),
                progress.TimeRemainingColumn(),
                progress.TextColumn("left  {task.description}", markup=False),
                console=console.Console(stderr=True, force_terminal=True),
                transient=True,
            )
            self._task = self._bar.add_task("", total=1)
            self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar:
            self._bar.stop()

    def say(self, text: str) -> None:
        """Announce a phase of the work."""
        if self._bar:
            self._bar.update(self._task, description=text)
        elif self._shown:
            print(text, file=sys.stderr, flush=True)

    def update(self, done: float, text: str) -> None:
        """Report that the fraction `done` of the work is finished."""
        now = time.monotonic()
        if self._first is None:
            self._first = done
            self._started = now
        if self._bar:
            self._bar.update(self._task, completed=done, description=text)
        elif done >= 1 or (now - self._printed > _LINE_EVERY and done > self._first):
            self._printed = now
            left = (now - self._started) * (1 - done) / (done - self._first) if done < 1 else 0
            self.say(f"{done:4.0%}  {timedelta(seconds=round(min(left, 1e9)))} left  {text}")
