"""The manual's code runs, and its reference is whole. `make docs` checks the links."""

import re

import pytest

import femdiff
import lattice
import meshes
from tests.helpers import ROOT
from tests.manual import code_blocks, follow

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize("page", [p for p in PAGES if code_blocks(p)], ids=lambda page: page.name)
def test_code_blocks(page):
    follow(page)


def test_the_python_reference_lists_every_public_name():
    text = (ROOT / "docs/python.md").read_text()
    for package in (femdiff, femdiff.figures, meshes, lattice):
        listed = re.findall(rf"^### {package.__name__}\.(\w+)$", text, re.M)
        assert set(listed) == set(package.__all__) - {"figures"}
