"""The manual's code runs, and its reference is whole. `make docs` checks the links."""

import re

import pytest

import femdiff
import lattice
import meshes
from tests.helpers import ROOT, python, write
from tests.manual import code_blocks, follow
from tools.manual.docstrings import UndocumentedError
from tools.manual.python import python_page

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize("page", [p for p in PAGES if code_blocks(p)], ids=lambda page: page.name)
def test_code_blocks(page):
    follow(page)


def test_the_python_reference_lists_every_public_name():
    text = (ROOT / "docs/python.md").read_text()
    for package in (femdiff, femdiff.figures, meshes, lattice):
        listed = re.findall(rf"^### {package.__name__}\.(\w+)$", text, re.M)
        assert set(listed) == set(package.__all__) - {"figures"}


@pytest.mark.parametrize(
    ("doc", "complaint"),
    [
        (None, "no docstring"),
        ("A box.", "no example"),
        ("A.\n\nArgs:\n x: y\n\nExample:\n z", "lacks"),
    ],
)
def test_an_undocumented_public_name_stops_the_manual(doc, complaint, monkeypatch):
    monkeypatch.setattr(meshes.box, "__doc__", doc)
    with pytest.raises(UndocumentedError, match=f"meshes.box .*{complaint}"):
        python_page()


@pytest.mark.parametrize("link", ["absent.md", "README.md#absent"])
def test_a_broken_link_stops_the_site(link):
    write("README.md", f"# A page\n\nSee [this]({link}).\n")
    done = python("-m", "sphinx", "-qW", "-c", ROOT / "tools/manual", ".", "site", status=1)
    assert "absent" in done.stderr
