import codecs
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import femdiff
from femdiff import InputError, read_case
from femdiff.tables.columns import read_table
from tests.cases import CASE
from tests.helpers import write


@pytest.mark.parametrize(
    ("key", "text", "value"),
    [
        ("diffusivity", "1240 um^2/h", 0.02976),
        ("diffusivity", "1240μm**2 / hour", 0.02976),
        ("diffusivity", "36.525 mm2 per year", 0.1),
        ("diffusivity", "1e-9 cm^2 s^-1", 0.00864),
        ("growth", "0.5 /h", 12),
        ("growth", "7 1/week", 1),
        ("growth", "2 days⁻¹", 2),
        ("cell_size", "20 microns", 0.02),
    ],
)
def test_units_are_converted(key, text, value):
    case = read_case(write("case.toml", CASE), {f"model.{key}": text})
    assert getattr(case.model, key) == pytest.approx(value, rel=1e-11)
    assert (case.time.end, case.domain.size) == (1.5, [2, 0.5])


def test_the_units_do_not_change_the_answer():
    path = write("case.toml", CASE)
    micrometres = {
        "units": {"length": "um", "time": "h"},
        "domain.size": [2000, 500],
        "domain.spacing": "0.1 mm",
        "output.report": False,
    }
    first = femdiff.run(read_case(path, {"output.report": False}), "mm")
    second = femdiff.run(read_case(path, micrometres), "um")
    assert second.mass == pytest.approx(first.mass * 1e6, rel=1e-8)
    assert second.flux["xmin"] == pytest.approx(first.flux["xmin"] * 1e6 / 24, rel=1e-8)
    assert first.summary["case"]["model"]["capacity"] == pytest.approx(2 / 3**0.5 / 0.0352**2)


@pytest.mark.parametrize(
    ("size", "law"), [([4], "'hex', diffusivity=0.125"), ([4] * 3, "'fcc', diffusivity=0.0833")]
)
def test_lattice_units_default_to_the_automaton(size, law):
    text = f"model.p = 1\ntime.end = 1\ndomain = {{shape = 'box', size = {size}, spacing = 1}}"
    assert law in femdiff.check(write("case.toml", text))["law"]


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"model.grwoth": 1}, "model: Unknown key 'grwoth'. Did you mean 'growth'"),
        ({"outputs.report": False}, "Unknown key 'outputs'. Did you mean 'output'"),
        ({"model.p": 1.2}, "model.p: .* between 0 and 1, not 1.2"),
        ({"model.p": True}, "model.p: .* finite number"),
        ({"model.p": None}, "model: .* needs the key 'p'"),
        ({"model.rates": [1, 1, 1]}, "exclude each other"),
        ({"model.exponent": 2}, "'exponent' does not apply"),
        ({"model.diffusivity": "3 mm/day"}, "model.diffusivity: The unit 'mm/day' is wrong"),
        ({"model.diffusivity": "3 furlong"}, "not a known unit"),
        ({"model.diffusivity": "9**9**9**9 m"}, "not a known unit"),
        ({"model.diffusivity": "__import__('os').getcwd()"}, "Expected a diffusivity"),
        ({"model.diffusivity": "1,5 mm^2/d"}, "comma"),
        ({"model.diffusivity": float("inf")}, "finite"),
        ({"model.diffusivity": None}, "'diffusivity' is needed"),
        ({"model.capacity": "1e5 /mm^3"}, "model.capacity: .* is wrong"),
        ({"units": None}, r"Add \[units\]"),
        ({"units.length": "h"}, "units: The unit 'h' is wrong"),
        ({"units.time": None}, "units.time: This is missing"),
        ({"boundary.core": 1}, "boundary: .* no boundary 'core'. .*xmin, xmax, ymin, ymax"),
        ({"boundary.xmin": 2}, "boundary.xmin: "),
        ({"domain.radius": 1}, "'radius' does not apply to a box"),
        ({"domain.spacing": 0}, "domain.spacing: .* greater than 0"),
        ({"domain": {"white": "w.nii", "grey": "g.nii"}}, "domain.white: There is no file"),
        ({"domain": {"white": "case.toml", "grey": "case.toml"}}, "cannot be read as NIfTI"),
        ({"initial": {"shape": "ball", "center": [3, 0], "radius": 1}}, "outside the tissue"),
        ({"initial": {"shape": "ball", "center": [1], "radius": 1}}, "2 finite coordinates"),
        ({"initial": {"shape": "gaussian", "center": [0.05, 0.05], "width": 1e-3}}, "no node"),
        ({"initial.width": 1}, "'width' does not apply"),
        ({"time.steady": True}, "'end' does not apply"),
        ({"time": None}, "time.end: This is missing"),
        ({"output.probes": [[9, 9]]}, "output.probes: .* outside"),
        ({"output.profile": "x", "output.center": [1, 0]}, "output: center applies only"),
        ({"boundary": {"xmin": 1, "XMIN": 0}}, "the same boundary"),
        ({"initial": {"shape": "ball", "center": [], "radius": 1}}, "initial.center: "),
        ({"initial.image": "~nobody-at-all/x.nii"}, "There is no file"),
        ({"domain.size": []}, "domain.size: "),
        ({"output.profile": "z"}, "no direction 'z'"),
        ({"petsc.pc_python_type": "evil.py"}, "cannot be set from a case file"),
        ({"petsc.ksp_view": "ascii:/tmp/x"}, "cannot be set from a case file"),
    ],
)
def test_bad_input_names_the_file_and_the_cause(overrides, message):
    with pytest.raises(InputError, match=message) as error:
        femdiff.check(read_case(write("case.toml", CASE), overrides))
    assert str(error.value).startswith("case.toml: ") and "\n" not in str(error.value)


@pytest.mark.parametrize(
    "saved",
    [
        codecs.BOM_UTF8 + CASE.encode(),
        CASE.replace("\n", "\r\n").encode("utf-16"),
        CASE.encode("utf-16-be"),
        CASE.encode("cp1252"),
        CASE.replace("[model]", "[Model]").replace("box", "Box").replace("end", "END").encode(),
    ],
    ids=["bom", "utf16-crlf", "utf16-be", "cp1252", "case"],
)
def test_case_files_as_people_save_them(saved):
    Path("saved.toml").write_bytes(saved)
    assert read_case("saved.toml").model_dump() == read_case(write("plain.toml", CASE)).model_dump()


@pytest.mark.parametrize(
    "text",
    [
        "position,density\n0,0.5\n1.25,0.125\n",
        "\ufeffMy experiment;\r\n\r\nDensity ; POSITION\r\n0,5;0\r\n;\r\n0,125;1,25\r\n",
        '# comment\nnote\tposition (mm)\tdensity\n"a, b"\t0\t5e-1\n\t1.25\t.125\n',
        "0 0.5\n1.25   0.125",
    ],
)
def test_tables_as_people_save_them(text):
    columns = read_table(write("t.csv", text), ["position", "density"]).columns
    assert {k: v.tolist() for k, v in columns.items()} == {
        "position": [0, 1.25],
        "density": [0.5, 0.125],
    }


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,y\n0,1", "found no header .* begins 'x,y'"),
        ("radius,density,density 2\n0,1,1", "replicates their own rows"),
        ("position,density\n#DIV/0!,1\n1,0", "line 2: position is blank"),
        ("position,density\n0,0,5", "line 2: more cells"),
        ('position,density\n"1,250",0.5', "line 2: '1,250' may hold a thousands"),
        ("position;density\n1.250;0,5", "line 2: '1.250' may hold a thousands"),
        ("position,density\n0,1\n1,high", "line 3: density is 'high'"),
    ],
)
def test_unclear_tables_are_refused(text, message):
    with pytest.raises(InputError, match=message):
        read_table(write("t.csv", text), ["position", "density"]).require_full()


def test_start_from_a_profile_beside_the_case():
    Path("cases").mkdir()
    write("cases/start.csv", "position [um],density\n2000,0\n0,1\n")
    case = read_case(
        write("cases/case.toml", CASE), {"initial.profile": "start.csv", "output.report": False}
    )
    result = femdiff.run(case)
    assert result.density(0) == pytest.approx(1 - result.points[:, 0] / 2)
    assert np.isfinite(result.mass) and result.folder == Path("results/case")


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.lists(st.tuples(*[st.floats(allow_nan=False, allow_infinity=False)] * 2), min_size=1),
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", "."), (" ", ".")]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    st.sampled_from([[], ["Run 7 (µm)"], ["# a, b; c", ""]]),
)
def test_tables_come_back_whatever_the_dialect(rows, marks, encoding, newline, title):
    delimiter, decimal = marks
    lines = [delimiter.join(repr(x).replace(".", decimal) for x in row) for row in rows]
    text = newline.join([*title, f"Position{delimiter}DENSITY", *lines])
    Path("t.csv").write_bytes(text.encode(encoding))
    columns = read_table(Path("t.csv"), ["position", "density"]).columns
    assert list(zip(columns["position"], columns["density"], strict=True)) == rows


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=300)
@given(st.text("0123456789.e-+ */^µumhdayper²", max_size=12) | st.text(max_size=8))
def test_any_text_for_a_quantity_is_converted_or_refused(text):
    try:
        outcome = femdiff.read_case(write("c.toml", CASE), {"model.growth": text}).model.growth
    except InputError as error:
        assert "c.toml: model.growth" in str(error)  # noqa: PT017
    else:
        assert outcome == text if isinstance(outcome, str) else 0 <= outcome < np.inf  # a formula
