"""The manual's code runs, and its references match the product."""

import re
import typing

import pytest

import femdiff
import lattice
import meshes
from femdiff.case.values import Section
from tests.helpers import ROOT
from tests.manual import code_blocks, follow

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize("page", [p for p in PAGES if code_blocks(p)], ids=lambda page: page.name)
def test_code_blocks(page):
    follow(page)


def test_links_lead_somewhere():
    for page in [*PAGES, ROOT / "CONTRIBUTING.md"]:
        for target in re.findall(r"\]\(([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), (page.name, target)


def listed(page, heading):
    """The names in the first column of the tables under a heading."""
    text = (ROOT / "docs" / page).read_text().split(f"\n## {heading}\n")[1].split("\n## ")[0]
    return {
        name
        for cell in re.findall(r"^\| (.*?) \|", text, re.M)
        for name in re.findall(r"`(\w+)`", cell)
    }


def keys_of(annotation):
    if isinstance(annotation, type) and issubclass(annotation, Section):
        return set(annotation.model_fields)
    return set().union(*map(keys_of, typing.get_args(annotation)))


@pytest.mark.parametrize("section", femdiff.Case.model_fields)
def test_case_reference_matches_the_schema(section):
    assert listed("case-reference.md", section) == keys_of(
        femdiff.Case.model_fields[section].annotation
    )


@pytest.mark.parametrize(
    "package", [femdiff, femdiff.figures, meshes, lattice], ids=lambda package: package.__name__
)
def test_python_reference_matches_the_public_names(package):
    assert listed("python.md", package.__name__) == set(package.__all__)
    assert all(callable(getattr(package, name)) for name in set(package.__all__) - {"figures"})
