"""The manual's code runs, and its reference is whole. `make docs` checks the links."""

import itertools
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import femdiff
import lattice
import meshes
from tests.helpers import ROOT, python, save_image, write
from tests.manual import code_blocks, follow
from tools.manual.docstrings import UndocumentedError
from tools.manual.python import python_page

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
GALLERY = ROOT / "docs/gallery.md"  # whose cases are the demos, which have their own tests
COHORTS = ROOT / "docs/cohorts.md"
LAYOUTS = [  # for each script on that page, where a patient's two masks and other images lie
    [
        "PatientID_0003/Timepoint_{}/PatientID_0003_Timepoint_{}_{}.nii.gz",
        "12",
        "tumorMask brain_t1n",
    ],
    [
        "Patient-001/week-04{0}/DeepBraTumIA-segmentation/atlas/{2}.nii.gz",
        "48",
        "segmentation/seg_mask skull_strip/brain_mask",
    ],
    ["RHUH-0001/{}/RHUH-0001_{}_{}.nii.gz", "02", "segmentations t1"],
    ["data_001/{2}.nii.gz", "0", "segm segm_rec t1_wm t1_gm"],
]


@pytest.mark.parametrize("layout", range(4))
def test_the_page_of_cohorts_lists_each_public_layout(layout):
    pattern, visits, names = LAYOUTS[layout]
    for k, (visit, name) in enumerate(itertools.product(visits, names.split())):
        path = Path(pattern.format(visit, visit, name))
        path.parent.mkdir(parents=True, exist_ok=True)
        save_image(path, np.pad(np.ones((k + 4,) * 3), 1), np.diag([3, 3, 3, 1]))
    days = {f"Number of Days from Diagnosis to nth MRI (Timepoint_{k}) ": [30 * k] for k in (1, 2)}
    book = pd.DataFrame({"Patient_ID": ["PatientID_0003"], **days})
    book.to_excel("clinical.xlsx", sheet_name="MU Glioma Post")
    blocks = code_blocks(COHORTS)
    exec([code for language, code in blocks if language == "python"][min(layout, 2)], {})
    case = write("case.toml", dict(blocks)["toml"])
    treatments = write("treatments.csv", re.search(r"patient,kind[^`]*", COHORTS.read_text())[0])
    found = femdiff.check(case, visits="visits.csv", treatments=treatments)
    assert (found["patients"], found["segmentations"]) == (1, 2)


@pytest.mark.parametrize(
    "page",
    [p for p in PAGES if code_blocks(p) and p not in (COHORTS, GALLERY)],
    ids=lambda page: page.name,
)
@pytest.mark.slow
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
