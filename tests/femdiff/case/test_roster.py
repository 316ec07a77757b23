"""A cohort's tables, as people write them, and what `check` says of them."""

from pathlib import Path

import nibabel
import numpy as np
import pytest

import femdiff
from femdiff import InputError
from femdiff.case.roster import read_roster
from tests.cohorts import CASE, in_mu_layout, made_up, save_cohort
from tests.helpers import cli, write


def roster(visits, treatments=None, more=""):
    case = femdiff.read_case(write("case.toml", CASE + more))
    treatments = treatments and write("treatments.csv", treatments)
    return read_roster(case, write("visits.csv", visits), treatments)


def check(visits, more=""):
    return femdiff.check(write("case.toml", CASE + more), visits=write("visits.csv", visits))


@pytest.mark.parametrize(
    "visits",
    [
        "patient,time,volume\nA,0,20500\nA,70,31000\n",
        "Patient ID,Week,Tumour volume (ml)\nA,10,31\nA,0,20.5\n",
        "My cohort\n\npatient;date;volume [cm³];age\nA;2025-12-01;20,5;61\nA;2026-02-09;31;61\n",
        "patient\ttime (day)\tvolume_mm3\nA\t-5\t20 500\nA\t65\t3.1e4\n",
        "patient,time,volume,core_volume\nA,1 week,20.5 cc,NA\nA,77,31000,\n",
        "patient,time,volume (ml),unit\nA,0,20.5,ml\nA,70,31,ml\n",
        "patient,time,volume\n,(week),(ml)\nA,0,20.5\nA,10,31\n",
        "patient,date,volume\nA,20/12/2025,20500\nA,28/02/2026,31000\n",
        "subject,date,volume\nA,2025/12/1 08:00,20500\nA,2026/2/9 08:00,31000\n",
    ],
)
def test_one_patient_in_many_spellings(visits):
    found = roster(visits)
    scans = found.members["A"].case.scan
    assert not (found.faults or found.warnings)
    assert [(scan.time, scan.volume) for scan in scans] == [(0, 20500), (70, 31000)]


def test_treatments_keep_to_the_clock_of_the_visits():
    visits = "patient,time,diameter\nA,100,30\nA,160,32\nB,2026-03-02,30\nB,2026-05-01,32\n"
    treatments = (
        "patient,kind,start,times,fractions,weekdays,dose (cGy),alpha\n"
        'A,Radiation,90,,30.0,yes,200,0.03\nA,radiation,,"105, 110",,,3 Gy,0.03\n'
        'B,radiation,2026-03-09,,4,"Mon, Thu",200,0.03\nC,radiation,1,,1,,1,1\n'
    )
    shared = 'treatment = [{kind = "resection", time = 101, threshold = 0.5}]'
    found = roster(visits, treatments, shared)
    first, second = (found.members[name].case.treatment for name in "AB")
    assert [each.begins for each in first] == [1, -10, 5] and first[2].times == [5, 10]
    assert [each.dose for each in first[1:]] == [2, 3] and len(first[1].weekdays) == 5
    assert [each.begins for each in second] == [101, 7] and second[1].weekdays == ["mon", "thu"]
    assert len(found.warnings) == 1 and found.warnings[0].endswith("C. [no-visits]")


@pytest.mark.parametrize(
    ("key", "text", "expected"),
    [
        ("weekdays", "Mon-Fri", ["mon", "tue", "wed", "thu", "fri"]),
        ("weekdays", "sat to mon", ["sat", "sun", "mon"]),
        ("weekdays", "mon/fri", "is not known"),
        ("times", "13.01.2026, 2.2.2026", [12, 32]),
        ("times", "20,5 21,5", "decimal commas"),
        ("times", "20260113", "seems to be a date"),
    ],
)
def test_lists_in_a_cell(key, text, expected):
    course = {"start": "2026-01-05", "fractions": 5} if key == "weekdays" else {}
    row = {"patient": "A", "kind": "radiation", "dose": 2, "alpha": 0.1, **course, key: text}
    visits = "patient,date,volume\nA,2026-01-01,9000\nA,2026-04-01,9900\n"
    found = roster(visits, ";".join(row) + "\n" + ";".join(map(str, row.values())))
    if isinstance(expected, str):
        assert expected in found.faults["A"][0]
    else:
        assert getattr(found.members["A"].case.treatment[0], key) == expected


@pytest.mark.slow
def test_check_lists_every_bad_row_and_file_at_once():
    rows, case = in_mu_layout(4)
    Path(rows[0]["segmentation"]).unlink()
    rows[1] |= {"time": "soon", "brain": "absent.nii"}
    for row in rows[2], rows[4]:
        Path(row["segmentation"]).write_bytes(b"no image")
    rows[6]["time"] = rows[5]["time"]
    rows += [
        {"patient": "", "time": 1, "volume": 5},
        {"patient": "S", "time": 0, "volume": -5},
        {"patient": "S", "time": 9, "volume": 5, "core_volume": 6},
        {"patient": "S", "volume": 5},
        {"patient": "S", "time": "2026-01-01", "volume": 5},
        {"patient": "S", "time": 20},
    ]
    surgery = {"patient": "PatientID_0003", "kind": "resection", "time": 80}
    treatments = [surgery | {"mask": rows[8]["segmentation"]}, surgery | {"kind": "surgery"}]
    case, visits, treatments = save_cohort(".", rows, treatments, case)
    lines = cli("check", case, "--visits", visits, "--treatments", treatments, ranks=2, status=2)
    lines = lines.stderr.splitlines()[1:]
    expected = [
        "line 12: patient: This is blank",
        "line 2: segmentation: There is no file",
        "line 3: time: 'soon' is no time",
        "line 3: brain: There is no file absent.nii",
        "line 8: Another visit has this time",
        "treatments.csv, line 2: mask: this is a later visit's segmentation",
        "treatments.csv, line 3: kind: 'surgery' is not known",
        "line 13: volume:",
        "line 14: The core is larger",
        "line 15: time: This is blank",
        "line 16: This patient has both dates and plain times",
        "line 17: A scan needs a segmentation, a volume or a diameter",
        "Patient PatientID_0001: scan.1:",
        "Patient PatientID_0001: scan.3:",
    ]
    assert len(lines) == len(expected)
    for line, text in zip(lines, expected, strict=True):
        assert text in line


@pytest.mark.slow
def test_check_notices_the_same_scans_and_no_others():
    rows, case = in_mu_layout(3)
    copy = Path("copy.nii")
    nibabel.save(nibabel.load(rows[1]["segmentation"]), copy)
    rows[-1]["segmentation"] = copy
    sized = made_up(300)
    for row in sized:
        row.update({key: round(row[key], 1) for key in ("diameter", "core_diameter")})
    sized += [row | {"patient": "twin"} for row in sized[:5]]
    files = save_cohort(".", rows + sized, [], case)
    (warning,) = femdiff.check(files[0], visits=files[1])["warnings"]
    assert warning.endswith(": P0000 and twin; PatientID_0000 and PatientID_0002. [same-scans]")


@pytest.mark.parametrize(
    ("visits", "code"),
    [
        ("patient,time,volume,core_volme\nA,0,9000,1\nA,9,9900,1\n", "misspelt-column"),
        ("patient,time,volume\nA,0,9000\n#2,0,9900\nA,9,9900\n", "rows-passed-over"),
        ("patient,time,volume\nA,0,9000\nA,9,9900\nMax,0,9000\n", "rows-passed-over"),
        ("patient,time,volume\nA,0,41.9\nA,9,55.1\n", "tiny-tumours"),
        ("patient,date,volume\nA,2025-01-20,9000\nA,2052-03-20,9900\n", "distant-visit"),
        ("patient,time,volume\nP01,0,9000\nP01,9,9900\np01.,20,9950\n", "similar-patients"),
    ],
)
def test_what_is_left_out_or_unlikely_is_named(visits, code):
    (warning,) = check(visits)["warnings"]
    assert warning.endswith(f"[{code}]")


@pytest.mark.parametrize(
    ("clock", "unit", "start"),
    [("week", "", "start"), ("time", "", "start (week)"), ("time", " weeks", "start")],
)
def test_a_time_without_a_unit_beside_weeks_is_refused(clock, unit, start):
    visits = f"patient,{clock},volume\nA,0{unit},9000\nA,12{unit},9900\n"
    with pytest.raises(InputError, match="has no unit, though other times are in week"):
        roster(visits, f"patient,kind,{start},fractions,dose,alpha\nA,radiation,2,3,2,0.03\n")


def test_a_repeated_treatment_is_named_and_its_unit_may_stand_in_the_cell():
    rows = "patient,kind,start,fractions,dose,alpha\n" + 2 * "A,radiation,2 week,3,2,0.03\n"
    found = roster("patient,week,volume,unit\nA,0,9000,ward 3\nA,12,9900,ward 4\n", rows)
    assert [given.begins for given in found.members["A"].case.treatment] == [14, 14]
    (warning,) = found.warnings
    assert warning.endswith("[repeated-treatment]")


def test_tumours_are_not_called_tiny_when_the_large_ones_have_a_fault():
    with pytest.raises(InputError, match="blank") as caught:
        check("patient,time,volume (ml)\nA,0,38\nA,,40\nB,0,0.1\nB,9,0.2\n")
    assert "tiny-tumours" not in str(caught.value)


def test_three_names_of_one_person_need_only_point_to_the_first():
    sizes = (0, 12345.6), (30, 23456.7)
    rows = [f"{k},{t},{v},{same}" for k, same in ("A ", "BA", "CA") for t, v in sizes]
    assert check("\n".join(["patient,time,volume,same_as", *rows]))["warnings"] == []


def test_a_sound_cohort_has_no_warning_and_names_its_unused_columns():
    found = check("patient,timepoint,day,volume,sex\nA,1,0,9000,f\nA,2,30,9900,f\nB,1,0,800,m\n")
    assert [found[key] for key in ("patients", "visits", "forecasts")] == [2, 3, 1]
    assert found["unused_columns"] == {"visits.csv": ["timepoint", "sex"]} and not found["warnings"]


@pytest.mark.parametrize(
    ("visits", "more", "complaint"),
    [
        ("patient,MRI date,volume\nA,2025-01-20,1\n", "", "no column has .* not used: MRI date"),
        ("patient,time,diameter,unit\nA,0,3.8,cm\nA,9,41,mm\n", "", "'unit' holds units"),
        ("patient,time,volume\n#1,0,9e3\n#1,9,8e3\n", "", "all begin with #"),
        ("name,time,volume\nA,0,1\n", "", "no header with the columns patient and"),
        ("patient,date,week,volume\nA,0,1,1\n", "", "'date' and 'week' both give the time"),
        ('patient,time,volume\nA,0,"20,500"\n', "", "thousands separator"),
        ("patient,time,segmentation\nA,0,case.toml\n", "", r"Give core_labels.*\[cohort\]"),
        ("patient,date,volume\nA,12.2024,9e3\nA,01.2025,9e3\n", "", "seems to be a date"),
        ("patient,time,volume (ml)\nA,0,30000\nA,9,40000\n", "", "larger than a brain"),
        ("patient,time,volume (ml),core_volume\nA,0,30,10\n", "", "that of the core's has none"),
        ("patient,time,volume,core_volume (%)\nA,0,3e4,20\n", "", "'%' is not a known unit"),
        ("patient,time,volume\nA,0,9e3\nB,0,8e3\n", "", "no patient has two visits"),
        ("patient,time,volume\nA,0,9e3\nA,9,8e3\n", "cohort.learn = true", "needs other patients"),
        ("", "time.save = [5]", "time.save: a cohort cannot use this"),
        ("", "solver.estimate_error = true", "solver.estimate_error: a cohort cannot"),
        ("", "scan = [{volume = 1}]", "scan: a cohort cannot use this"),
        ("", 'cohort.learn = true\ncalibrate.prior = "none"', "takes the place of"),
        ("", 'calibrate.free = ["treatment.1.alpha"]', "cannot free the key of a treatment"),
    ],
)
def test_a_table_or_case_that_cannot_serve_is_refused(visits, more, complaint):
    with pytest.raises(InputError, match=complaint):
        check(visits, more)


def test_a_patients_own_maps_or_brain_set_the_domain():
    rows, case = in_mu_layout(2)
    rows[0] |= {"white": "grey.nii", "grey": "white.nii"}
    rows[2]["brain"] = rows[3]["brain"] = "white.nii"
    case = case.replace('white = "white.nii", grey = "grey.nii"', 'atlas = "mni152", spacing = 4')
    files = save_cohort(".", rows, [], case)
    own, moved = (
        m.case for m in read_roster(femdiff.read_case(files[0]), files[1]).members.values()
    )
    assert (own.domain.white.name, own.domain.atlas, own.domain.spacing) == ("grey.nii", None, 4)
    assert moved.domain.atlas and moved.domain.register_to == moved.scan[1].brain
    rows[1]["time"], rows[2]["brain"] = "", ""
    faults = read_roster(
        femdiff.read_case(files[0]), save_cohort(".", rows, [], case)[1]
    ).all_faults
    assert "time: This is blank" in faults[0] and "though a later visit has one" in faults[1]
    assert np.array_equal(moved.scan[2].core_labels, [1, 3]) and not moved.scan[0].brain
