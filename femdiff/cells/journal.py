"""The automaton's state in a run's checkpoints."""

from lattice.runs.journal import OWN
from meshes.parallel import Array, Comm, block, gather

from ..errors import SolverError, argument
from ..storage.checkpoints import Checkpoints


class CheckpointJournal:
    """The automaton's `Journal`. It reads its checkpoint at once, before the folder is opened."""

    def __init__(self, checkpoints: Checkpoints, comm: Comm) -> None:
        self._checkpoints = checkpoints
        self._comm = comm
        self._saved = checkpoints.load()

    def load(self) -> dict[str, Array] | None:
        if self._saved is None:
            return None
        arrays, shapes = self._saved
        self._saved = None
        own = {name: array for name, array in arrays.items() if name.startswith(OWN)}
        return own | {
            name: gather(self._comm, arrays[name]).reshape(shape) for name, shape in shapes.items()
        }

    def due(self, finished: bool) -> bool:
        # A run too short for any checkpoint is simply made again.
        return self._checkpoints.exist if finished else self._checkpoints.due()

    def save(self, state: dict[str, Array]) -> None:
        common = {name: array for name, array in state.items() if not name.startswith(OWN)}
        blocks = {name: a.ravel()[block(a.size, self._comm)] for name, a in common.items()}
        self._checkpoints.save(state | blocks, {name: a.shape for name, a in common.items()})
        if self._checkpoints.stopping:
            raise SolverError(
                f"Stopped by a signal, with a checkpoint. Continue with {argument('restart')}."
            )
