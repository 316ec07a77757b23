"""Glioma cell migration with contact interactions, by finite elements."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from meshes import InputError

    from .case.reading import read_case
    from .case.schema import Case
    from .checking import check
    from .commands import run
    from .demonstrations import demo
    from .errors import SolverError
    from .model.equation import Model
    from .model.frame import Frame
    from .model.initial import Ball, Gaussian, Tabulated
    from .model.laws import ContactLaw, CustomLaw, Law, PowerLaw, TableLaw
    from .model.segmentation import Segmentation
    from .model.treatment import Chemotherapy, Radiation, Resection, schedule
    from .problem import Output
    from .results.loading import load
    from .results.profile import Profile
    from .results.result import AutomatonResult, Result, Study
    from .solving import solve
    from .studies.comparing import Comparison, compare
    from .studies.fitting import Fit, fit
    from .studies.sampling import automaton
    from .studies.sweeping import sweep
    from .studies.tabulating import diffusivity

__all__ = [
    "AutomatonResult",
    "Ball",
    "Case",
    "Chemotherapy",
    "Comparison",
    "ContactLaw",
    "CustomLaw",
    "Fit",
    "Frame",
    "Gaussian",
    "InputError",
    "Law",
    "Model",
    "Output",
    "PowerLaw",
    "Profile",
    "Radiation",
    "Resection",
    "Result",
    "Segmentation",
    "SolverError",
    "Study",
    "TableLaw",
    "Tabulated",
    "automaton",
    "check",
    "compare",
    "demo",
    "diffusivity",
    "fit",
    "load",
    "read_case",
    "run",
    "schedule",
    "solve",
    "sweep",
]

# Names are imported on first use, so that `femdiff --help` starts neither NumPy nor MPI.
_HOMES = {
    "meshes": "InputError",
    ".case.reading": "read_case",
    ".case.schema": "Case",
    ".checking": "check",
    ".commands": "run",
    ".demonstrations": "demo",
    ".errors": "SolverError",
    ".model.equation": "Model",
    ".model.frame": "Frame",
    ".model.initial": "Ball Gaussian Tabulated",
    ".model.laws": "ContactLaw CustomLaw Law PowerLaw TableLaw",
    ".model.segmentation": "Segmentation",
    ".model.treatment": "Chemotherapy Radiation Resection schedule",
    ".studies.fitting": "Fit fit",
    ".studies.tabulating": "diffusivity",
    ".studies.sweeping": "sweep",
    ".problem": "Output",
    ".results.profile": "Profile",
    ".results.loading": "load",
    ".results.result": "AutomatonResult Result Study",
    ".solving": "solve",
    ".studies.comparing": "Comparison compare",
    ".studies.sampling": "automaton",
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names.split():
            return getattr(import_module(module, __name__), name)
    raise AttributeError(f"module 'femdiff' has no attribute '{name}'")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
