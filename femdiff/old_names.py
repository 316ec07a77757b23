"""Import paths that a release's demos used, and that users have therefore copied."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    "femdiff.results.cells": "femdiff.figures.cells",
    "femdiff.results.curves": "femdiff.figures.curves",
    "femdiff.results.page": "femdiff.figures.page",
    "femdiff.results.sections": "femdiff.figures.sections",
}


class _Redirect:
    """A finder and loader that gives the very same module under its old name."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(MOVED[module.__name__])


def install() -> None:
    sys.meta_path.append(_Redirect())
