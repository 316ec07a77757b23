"""docs/python.md, from the docstrings of the public names."""

import inspect
import re
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from typing import Any

from mpi4py import MPI

from tools.manual.docstrings import (
    NOTICE,
    Docstring,
    UndocumentedError,
    fenced,
    page,
    prose,
    table,
    ticked,
)

PACKAGES = "femdiff", "femdiff.figures", "meshes", "lattice"
_SHORTER = {
    r"numpy\.ndarray\[tuple\[typing\.Any, \.\.\.\], numpy\.dtype\[[\w.]+\]\]": "ndarray",
    r"NDArray\[[\w.]+\]": "ndarray",
    r"\b(?:[A-Za-z_]\w*\.)+(?=[A-Za-z_])|'|<class |>": "",
}


def _annotation(annotation: object) -> str:
    text = str(annotation)
    if "_SupportsArray" in text:
        return "ArrayLike"
    for pattern, shorter in _SHORTER.items():
        text = re.sub(pattern, shorter, text)
    return text


def _parameter(parameter: inspect.Parameter) -> str:
    text = str(parameter.replace(annotation=parameter.empty, default=parameter.empty))
    if parameter.annotation is not parameter.empty:
        text += f": {_annotation(parameter.annotation)}"
    if (default := parameter.default) is parameter.empty:
        return text
    return f"{text} = {'COMM_WORLD' if default is MPI.COMM_WORLD else repr(default)}"


def _signature(name: str, thing: Any) -> str:
    signature = inspect.signature(thing)
    shown = [p for p in signature.parameters.values() if p.name != "self" and p.name[0] != "_"]
    items = [*map(_parameter, shown)]
    kinds = [p.kind for p in shown]
    if inspect.Parameter.KEYWORD_ONLY in kinds and inspect.Parameter.VAR_POSITIONAL not in kinds:
        items.insert(kinds.index(inspect.Parameter.KEYWORD_ONLY), "*")
    returned = signature.return_annotation
    end = "" if returned in (None, signature.empty) else f" -> {_annotation(returned)}"
    if len(line := f"{name}({', '.join(items)}){end}") <= 88:
        return line
    return f"{name}(\n" + "".join(f"    {item},\n" for item in items) + f"){end}"


def _body(name: str, thing: Any, doc: Docstring) -> Iterator[str]:
    # A class whose arguments are not documented is one that users are given, and do not make.
    if not inspect.isclass(thing) or "Args" in doc.sections:
        yield fenced("text", _signature(name, thing))
        known = inspect.signature(thing).parameters
        if stale := {n for names, _ in doc.entries("Args") for n in names} - set(known):
            raise UndocumentedError(f"{name} describes arguments that it lacks: {stale}.")
    yield prose(doc.text)
    for section, head in (("Args", "argument"), ("Attributes", "attribute")):
        yield table((head, "meaning"), ((ticked(n), prose(t)) for n, t in doc.entries(section)))
    for section in ("Returns", "Raises"):
        yield f"**{section}:** {prose(doc.sections[section])}" if section in doc.sections else ""


def _entry(name: str, thing: Any) -> Iterator[str]:
    doc = Docstring.of(thing, name)
    if "Example" not in doc.sections:
        raise UndocumentedError(f"{name} is public, but its docstring has no example.")
    yield f"### {name}"
    yield from _body(name, thing, doc)
    yield fenced("pycon", doc.sections["Example"])
    for method in (method for names, _ in doc.entries("Methods") for method in names):
        title, function = f"{thing.__name__}.{method}", getattr(thing, method)
        yield f"#### {title}".replace("__", r"\_\_")
        yield from _body(title, function, Docstring.of(function, title))


def python_page() -> str:
    parts = [NOTICE.format("the docstrings and tools/manual/python.md")]
    parts.append(Path(__file__).with_suffix(".md").read_text("utf-8").strip())
    seen: dict[object, str] = {}
    for package in map(import_module, PACKAGES):
        members = {f"{package.__name__}.{n}": getattr(package, n) for n in package.__all__}
        members = {name: thing for name, thing in members.items() if not inspect.ismodule(thing)}
        parts += [f"## {package.__name__}", prose(Docstring.of(package, package.__name__).text)]
        links = (f"[`{n.rpartition('.')[2]}`](#{n.replace('.', '').lower()})" for n in members)
        parts.append(",\n".join(links))
        for name, thing in members.items():
            if (first := seen.setdefault(thing, name)) == name:
                parts += _entry(name, thing)
            else:
                parts += [f"### {name}", f"This is the same as `{first}`."]
    return page(parts)
