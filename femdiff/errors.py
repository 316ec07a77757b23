"""The errors of a run."""

from contextvars import ContextVar

from meshes import InputError as InputError

ON_COMMAND_LINE = ContextVar("on_command_line", default=False)


def argument(name: str) -> str:
    """`out`, `overwrite` or `restart`, as the user would type it: as a flag, or in Python."""
    if ON_COMMAND_LINE.get():
        return f"--{name}"
    return "`out`" if name == "out" else f"{name}=True"


class SolverError(RuntimeError):
    """A run that failed, as when the solver does not converge.

    What had been saved until then is intact. It is a kind of `RuntimeError`, and under MPI it is
    raised on every rank.

    Example:
        >>> # Here Newton's method is allowed no iterations, so no step converges.
        >>> model, line = femdiff.Model(femdiff.PowerLaw(2)), meshes.box(1, 0.1)
        >>> options = {"snes_max_it": 0}
        >>> try:
        ...     femdiff.solve(model, line, fixed={"xmin": 1}, times=1, petsc=options)
        ... except femdiff.SolverError:
        ...     print("The run failed.")
        The run failed.
    """
