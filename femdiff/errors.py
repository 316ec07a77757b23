"""The error for a run that could not be finished."""


class SolverError(RuntimeError):
    """The solver did not converge. What had been saved until then is intact."""
