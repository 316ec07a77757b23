"""Warnings have codes, by which the manual lists them and a user silences them.

mypy sees to it that no warning is without one, and `make docs` that the page is up to date.
"""

import ast
import string

import pytest

import femdiff
import meshes
import meshes.notices
from femdiff.notices import notice
from tests.cases import LINE
from tests.helpers import ROOT, cli, summary, write
from tests.test_examples import TEXTS, save_assay, save_scans

CATALOGUES = {"femdiff": notice.entries, "meshes": meshes.notices.notice.entries}


def calls():
    """The package, the code and the keywords of each call of `notice`."""
    for package in CATALOGUES:
        for file in (ROOT / package).rglob("*.py"):
            for node in ast.walk(ast.parse(file.read_text("utf-8"))):
                if isinstance(node, ast.Call) and (name := ast.unparse(node.func)).endswith(
                    "notice"
                ):
                    owner = package if name == "notice" else name.partition(".")[0]
                    yield owner, node.args[0].value, {keyword.arg for keyword in node.keywords}


def test_each_call_fills_its_message_and_each_message_is_called():
    called = set()
    for package, code, keywords in calls():
        parts = string.Formatter().parse(CATALOGUES[package][code]["message"])
        assert keywords == {name for _, name, _, _ in parts if name}, code
        called.add(code)
    assert sorted(called) == sorted(code for entries in CATALOGUES.values() for code in entries)


@pytest.mark.slow
def test_a_user_silences_one_warning_and_still_sees_the_others():
    write(
        "c.toml",
        LINE.replace("time.end = 1", "time = {end = 1, save = [2]}\npetsc.ksp_mistyped = 1"),
    )
    printed = cli("run", "c.toml", "--set=output.silence=late-save", "--out=out", ranks=2).stderr
    assert printed.count("Check its spelling. [unused-option]") == 1
    assert "time.save" not in printed
    assert [text.split()[-1] for text in summary("out")["warnings"]] == ["[unused-option]"]
    assert [text.split()[-1] for text in summary("out")["silenced"]] == ["[late-save]"]
    again = cli("run", "c.toml", "--out=out", "--restart").stderr
    assert "[late-save]" in again


@pytest.mark.parametrize(
    ("command", "text", "keys", "code"),
    [
        ("check", "case.toml", {"time.save": [500]}, "late-save"),
        ("automaton", "case.toml", {"automaton.max_steps": 5}, "unused-max-steps"),
        ("compare", "case.toml", {"time.save": [500]}, "late-save"),
        ("fit", "assay.toml", {"model.capacity": 10}, "low-densities"),
        ("calibrate", "patient.toml", {"initial.value": 0.1}, "unused-initial"),
    ],
)
def test_every_command_silences(command, text, keys, code, caplog):
    save_assay()
    save_scans()
    case = femdiff.read_case(write("c.toml", TEXTS[text]), keys | {"output.silence": code})
    found = getattr(femdiff, command)(case, *(["assay.csv"] if command == "fit" else []))
    found = found if command == "check" else found.summary
    assert f"[{code}]" in found["silenced"][0]
    assert code not in caplog.text + str(found["warnings"])


def test_a_silenced_coarse_front_still_fails_the_reports_check():
    model = femdiff.Model(femdiff.ContactLaw(0.5, diffusivity=0.01), growth=1)
    output = femdiff.Output(silence=["[Coarse-Front]"])
    seed = femdiff.Ball([0], 3)
    result = femdiff.solve(model, meshes.box(20, 1), initial=seed, times=1, output=output, out="o")
    assert not result.warnings
    assert "✗ look into this" in (result.folder / "report.html").read_text()


def test_an_unknown_code_is_refused_with_the_nearest():
    with pytest.raises(femdiff.InputError, match=r"output.silence.*Did you mean 'flat-cells'"):
        femdiff.read_case(write("c.toml", LINE), {"output.silence": ["flat-cell"]})
