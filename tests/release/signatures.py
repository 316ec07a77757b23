"""The public interface as plain data. Run with a release on the path, this prints it as JSON."""

import argparse
import inspect
import json
import typing
from unittest import mock

import pydantic

import femdiff
import femdiff.cli
import lattice
import meshes


def parameters(function):
    def default(value):
        if value is inspect.Parameter.empty:
            return None
        return value.name if type(value).__name__ == "Intracomm" else repr(value)

    return [
        f"{p.kind.name.lower()} {p.name}" + (f"={d}" if (d := default(p.default)) else "")
        for p in inspect.signature(function).parameters.values()
        if not p.name.startswith("_")
    ]


def is_ours(kind):
    return kind.__module__.partition(".")[0] in ("femdiff", "meshes", "lattice")


def names():
    """The parameters of each public function, class and method; None for an attribute."""
    found = {}
    figures = [femdiff.figures] if "figures" in femdiff.__all__ else []  # release 0.1 has none
    for package in (femdiff, *figures, meshes, lattice):
        for name in package.__all__:
            thing, title = getattr(package, name), f"{package.__name__}.{name}"
            if inspect.isfunction(thing):
                found[title] = parameters(thing)
            elif inspect.isclass(thing):
                plain = not issubclass(thing, Exception | pydantic.BaseModel)
                found[title] = parameters(thing) if plain else None
                for base in filter(is_ours, thing.__mro__):
                    for key in {**vars(base), **inspect.get_annotations(base)}:
                        if not key.startswith("_"):
                            member = getattr(thing, key, None)
                            method = inspect.isfunction(member)
                            found[f"{title}.{key}"] = parameters(member) if method else None
    return found


def flags():
    with mock.patch.object(argparse.ArgumentParser, "parse_args", autospec=True) as parse:
        parse.side_effect = LookupError
        try:
            femdiff.cli.main([])
        except LookupError:
            commands = parse.call_args[0][0]._subparsers._group_actions[0].choices
    return sorted(
        f"{name} {(action.option_strings or [action.dest])[-1]}" + " (required)" * action.required
        for name, parser in commands.items()
        for action in parser._actions
    )


def keys(annotation=femdiff.Case, prefix=""):
    if isinstance(annotation, type) and issubclass(annotation, pydantic.BaseModel):
        for name, field in annotation.model_fields.items():
            yield prefix + name
            yield from keys(field.annotation, f"{prefix}{name}.")
    else:
        for part in typing.get_args(annotation):
            yield from keys(part, prefix)


def interface():
    return {"names": names(), "flags": flags(), "keys": sorted(keys())}


if __name__ == "__main__":
    now = interface()
    rows = [f"{json.dumps(k)}: {json.dumps(v)}" for k, v in sorted(now.pop("names").items())]
    print('{"names": {', ",\n".join(rows), "},", json.dumps(now, indent=0)[2:], sep="\n")
