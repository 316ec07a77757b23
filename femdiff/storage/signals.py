"""The signals by which a batch system asks a job to stop."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from meshes.parallel import Comm, any_rank

from ..errors import SolverError, argument


def stopped() -> str:
    return f"Stopped by a signal. Continue with {argument('restart')}."


class Signals:
    """Whether SIGTERM or SIGUSR1 has come. A listener within another shares it with that one."""

    def __init__(self) -> None:
        self.heard = False

    def __call__(self, *_: object) -> None:
        self.heard = True

    def heard_by(self, comm: Comm) -> bool:
        """On any rank. Collective."""
        return any_rank(comm, self.heard)

    def check(self, comm: Comm, message: str = "") -> None:
        """Stop here, on all ranks, if any has heard a signal. Collective."""
        if self.heard_by(comm):
            raise SolverError(message or stopped())

    @contextmanager
    def listening(self) -> Iterator[None]:
        main = threading.current_thread() is threading.main_thread()
        before = {s: signal.signal(s, self) for s in (signal.SIGTERM, signal.SIGUSR1) if main}
        outer = [each for each in before.values() if isinstance(each, Signals)]
        self.heard |= any(each.heard for each in outer)
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, handler or signal.SIG_DFL)
            for each in outer:
                each.heard |= self.heard
