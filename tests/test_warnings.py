"""docs/warnings.md has an entry for each warning in the source, and for nothing else.

The source is read, and never run. A warning is any text that reaches an *outlet*: a variable, an
attribute, a key, a parameter or a function with "warn" in its name, `announce`, or the "findings"
of a comparison. From each outlet, texts are traced back by name through variables, constants,
containers, and the arguments and results of functions.

The tracing cannot see:
- a text that is printed, or is logged other than through an outlet, or that a library gives;
- one that a function appends to a list that it was given, unless that parameter is an outlet;
- one that comes from another file's attribute, or through `getattr` or an import under a new name;
- one that passes through a parameter or a result whose declared type does not name `str`;
- a text of fewer than three words, or a clause that is formatted into a longer message;
- whether a warning can ever be shown, or whether its entry is true.
"""

import ast
import re
from collections import defaultdict
from functools import cache
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]  # not from tests.helpers, which loads the solver's libraries
FOLDERS = "femdiff", "meshes", "lattice", "demos"
OUTLET = re.compile(r"warn|^announce$|^findings$")
GAP = "…"  # a part that varies, on the page and in a message alike


def name_of(node):
    """The last name in `x`, `a.x`, `a["x"]` or `x[0]`."""
    match node:
        case ast.Name(name) | ast.Attribute(_, name) | ast.Subscript(_, ast.Constant(str(name))):
            return name
        case ast.Subscript(value):
            return name_of(value)
    return ""


def holds_text(annotation):
    """Whether a type may hold strings, other than as the keys of a mapping."""
    return not annotation or re.search(r"(?<!dict\[)(?<!Mapping\[)\bstr\b", ast.unparse(annotation))


def assignments(target, value, index=None):
    """Each target of an assignment, its value, and its index if that value is unpacked."""
    if not isinstance(target, ast.Tuple):
        yield target, value, index
    elif isinstance(value, ast.Tuple) and len(value.elts) == len(target.elts):
        for pair in zip(target.elts, value.elts, strict=True):
            yield from assignments(*pair)
    else:
        for k, part in enumerate(target.elts):
            yield from assignments(part, value, k)


def stores(node):
    """What a node puts into variables, as `assignments` gives it."""
    match node:
        case ast.Assign(targets, value):
            return [found for target in targets for found in assignments(target, value)]
        case ast.AnnAssign() | ast.AugAssign() | ast.NamedExpr() if node.value:
            return assignments(node.target, node.value)
        case ast.For() | ast.comprehension():
            return [(node.target, node.iter, None)]
        case ast.Call(ast.Attribute(target, "append" | "extend" | "insert" | "add"), [*_, value]):
            return [(target, value, None)]
    return []


class Source:
    """Files of Python, indexed by what each name may hold."""

    def __init__(self, files):
        self.place = {}  # of a node: its file, and the scopes around it from the innermost
        self.values = defaultdict(list)  # by a name and its scope
        self.constants = defaultdict(list)  # by name, in any file
        self.functions = defaultdict(list)  # likewise
        self.results = defaultdict(list)  # by function
        self.parameters = defaultdict(list)  # by the name of a function or a dataclass
        self.calls = defaultdict(list)  # likewise
        for file, text in files.items():
            self.index(tree := ast.parse(text), file, (tree,))

    def index(self, node, file, scopes):
        self.place[node] = file, scopes
        for target, *value in stores(node):
            owner = scopes[-1] if isinstance(target, ast.Attribute) else scopes[0]
            self.values[name_of(target), owner].append(value)
            if isinstance(target, ast.Name) and len(scopes) == 1 and target.id.isupper():
                self.constants[target.id].append(value)
        match node:
            case ast.FunctionDef(name, arguments):
                if len(scopes) == 1:
                    self.functions[name].append(node)
                self.values[name, scopes[0]].append((node, None))
                self.parameters[name].append([a.arg for a in arguments.args if a.arg != "self"])
                scopes = node, *scopes
            case ast.arg(name):
                self.values[name, scopes[0]].append((node, None))
            case ast.Call(function):
                self.calls[name_of(function)].append(node)
            case ast.ClassDef(name):
                fields = [name_of(n.target) for n in node.body if isinstance(n, ast.AnnAssign)]
                self.parameters[name].append(fields)
            case ast.Return(value) | ast.Yield(value) | ast.YieldFrom(value) if value:
                self.results[scopes[0]].append(value)
        for child in ast.iter_child_nodes(node):
            self.index(child, file, scopes)

    def arguments(self, call):
        """Each argument of a call, with the name of a parameter that may receive it."""
        yield from ((keyword.arg or "", keyword.value) for keyword in call.keywords)
        for names in self.parameters.get(name_of(call.func), []):
            yield from zip(names, call.args, strict=False)

    def held(self, name):
        """All that is put into a variable."""
        keys = ((name.id, scope) for scope in self.place[name][1])
        own = (self.values[key] for key in keys if key in self.values)
        return next(own, self.constants.get(name.id, []))

    def outlets(self, node):
        """What a node hands to an outlet."""
        found = [(name_of(target), *value) for target, *value in stores(node)]
        match node:
            case ast.FunctionDef(name):
                found.append((name, node, None))
            case ast.Dict(keys, values):
                pairs = zip(keys, values, strict=True)
                found += [(str(k.value), v, None) for k, v in pairs if isinstance(k, ast.Constant)]
            case ast.Call(function):
                for name, value in self.arguments(node):
                    found.append((name, value, None))
                found += [(name_of(function), value, None) for value in node.args]
        return [value for name, *value in found if OUTLET.search(name)]

    def text(self, node):
        """A string as it is shown, with a GAP for whatever varies."""
        match node:
            case ast.Constant(str(text)):
                return re.sub(r"\{[^{}]*\}", GAP, text)
            case ast.JoinedStr(parts):
                return "".join(map(self.text, parts))
            case ast.FormattedValue(ast.Name() as name) if len(held := self.held(name)) == 1:
                return self.text(held[0][0])
            case ast.BinOp(left, ast.Add(), right):
                return self.text(left) + self.text(right)
        return GAP

    def origins(self, node, index):
        """Where a node's value comes from. With an `index`, only that item of it is wanted."""
        (file, scopes), name = self.place[node], name_of(node)
        match node:
            case _ if OUTLET.search(name):  # which is traced by itself
                return []
            case ast.FunctionDef(returns=kind) | ast.arg(annotation=kind) if not holds_text(kind):
                return []
            case ast.Name():
                return [(value, index if k is None else k) for value, k in self.held(node)]
            case ast.Attribute():
                return self.values.get((name, scopes[-1]), [])
            case ast.Tuple(items) if index is not None:
                return [(item, None) for item in items[index : index + 1]]
            case ast.FunctionDef():
                parts = self.results[node]
            case ast.arg(name):
                calls = self.calls.get(getattr(scopes[0], "name", ""), [])
                parts = [v for call in calls for key, v in self.arguments(call) if key == name]
            case ast.JoinedStr(parts):  # of few words, so a prefix to the text that ends it
                parts = parts[-1:]
            case ast.Call(function, arguments) if name_of(function) in self.functions:
                given = (v for a in arguments if isinstance(a, ast.Name) for v, _ in self.held(a))
                callbacks = [value for value in given if isinstance(value, ast.FunctionDef)]
                named = self.functions[name_of(function)]
                own = [f for f in named if self.place[f][0] == file and type(function) is ast.Name]
                parts = [*(own or named), *callbacks]
            case ast.Call(function, arguments):
                parts = [getattr(function, "value", function), *arguments]
            case ast.IfExp(_, first, second):
                parts = [first, second]
            case ast.BinOp(part, ast.Mult()) | ast.ListComp(part) | ast.GeneratorExp(part):
                parts = [part]
            case _:
                parts = [n for n in ast.iter_child_nodes(node) if isinstance(n, ast.expr)]
        return [(part, index) for part in parts]

    def warnings(self):
        """Each text that reaches an outlet, with its file and line."""
        todo, seen, found = [value for n in self.place for value in self.outlets(n)], set(), {}
        while todo:
            node, index = todo.pop()
            if (node, index) in seen:
                continue
            seen.add((node, index))
            if len(re.findall(r"[A-Za-z]{2,}\S*", text := self.text(node))) >= 3:
                found[text] = f"{self.place[node][0]}:{node.lineno}"
            else:
                todo += self.origins(node, index)
        return found


@cache
def warnings():
    files = (file for folder in FOLDERS for file in sorted((ROOT / folder).rglob("*.py")))
    return Source({f.relative_to(ROOT): f.read_text("utf-8") for f in files}).warnings()


@cache
def entries():
    """The quoted words of each entry, with the warnings that hold them."""
    found = {}
    for item in (ROOT / "docs" / "warnings.md").read_text("utf-8").split("\n- ")[1:]:
        entry = re.match(r"`([^`\n]+)`\n\n  \S", item)
        assert entry, f"An entry is one line in backticks, and then a paragraph: {item[:80]}"
        assert entry[1] not in found, f"There are two entries for: {entry[1]}"
        pattern = ".+".join(map(re.escape, entry[1].split(GAP)))
        found[entry[1]] = [text for text in warnings() if re.search(pattern, text)]
    return found


def test_each_entry_quotes_one_warning():
    """Words that fit two warnings would hide that one of them has no entry."""
    wrong = {words: texts for words, texts in entries().items() if len(texts) != 1}
    assert not wrong, "These entries of docs/warnings.md fit no warning in the source, or several."


def test_each_warning_has_an_entry():
    covered = {text for texts in entries().values() for text in texts}
    missing = [f"{place}: {text}" for text, place in warnings().items() if text not in covered]
    assert not missing, "Add these to docs/warnings.md:\n" + "\n".join(missing)


@pytest.mark.parametrize(
    "code",
    [
        "self.warnings.append(TEXT)",
        "summary['warnings'] += [TEXT] * late",
        "image.warned(text := TEXT)",
        "announce(comm, [TEXT] if late else [])",
        "replace(image, warnings=(TEXT,))",
        "NOTE = TEXT\ndef warnings(): return [NOTE]",
        "def doubts(): yield TEXT\nrun._warn([f'{name}: {text}' for text in doubts()])",
        "def read(): return 'not this one', [TEXT]\nname, notes = read()\nwarn(notes)",
        "def check(): return [TEXT]\ndef on_root(): ...\nwarn(on_root(comm, check))",
        "def listed(poor): return [*poor]\nwarnings = listed([TEXT])",
        "class Found:\n size: int\n warnings: list\nFound('not this one', [TEXT])",
    ],
)
def test_a_planted_warning_is_found(code):
    code = code.replace("TEXT", "f'There are {n} odd cells.'") + "\nraise Error('nor this one')"
    assert list(Source({"planted.py": code}).warnings()) == ["There are … odd cells."]
