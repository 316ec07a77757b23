"""Whole cohorts: what a forecast may see, and what ranks, stops and new rows may change."""

import os
import shutil
import signal
import time
import tomllib
from pathlib import Path

import nibabel
import numpy as np
import pandas as pd
import pytest

import femdiff
from femdiff import InputError
from tests.cohorts import CASE, in_mu_layout, made_up, save_cohort
from tests.helpers import ROOT, cli, finish, long, save_image, start, summary, write

QUIET = CASE + "output.report = false\n"
LEARN = QUIET + "cohort.learn = true\n"
FORECAST = ["forecast", "low", "high", "unchanged", "trend"]
COMMAND = "cohort", "case.toml", "--visits", "visits.csv", "--out"
RADIATION = {"kind": "radiation", "fractions": 5, "dose": 2, "alpha": 0.05}


def run(visits, treatments=(), case=QUIET, out="out"):
    case, visits, treatments = save_cohort(".", visits, treatments, case)
    femdiff.cohort(case, visits, out, treatments=treatments)
    return pd.read_csv(f"{out}/cohort.csv")


def searches(out="out"):
    return int(summary(out)["conclusion"].partition("with ")[2].split()[0])


def test_a_row_is_what_calibrate_forecasts_and_the_baselines_are_as_defined():
    sizes = {"2026-01-05": 30, "2026-03-06": 34, "2026-03-16": 33}
    visits = [{"patient": "A", "date": date, "diameter": d} for date, d in sizes.items()]
    row = run(visits, [{"patient": "A", "start": "2026-02-02", **RADIATION}]).iloc[-1]
    keys = {"scan": [{"time": date, "diameter": sizes[date]} for date in list(sizes)[:2]]}
    keys |= {"time.end": "2026-03-16", "treatment": [{"start": "2026-02-02", **RADIATION}]}
    alone = femdiff.calibrate(femdiff.read_case("case.toml", keys)).summary["forecast"]
    assert [*row[["low", "forecast", "high"]]] == pytest.approx(alone["tumour"], rel=1e-5)
    volumes = np.pi / 6 * np.array([33, 34, 34 + 4 / 6]) ** 3
    assert [*row[["observed", "unchanged", "trend"]]] == pytest.approx(volumes, rel=1e-5)
    assert [*row[["time", "date", "scans"]]] == [70, "2026-03-16", 2]
    assert femdiff.load("out").summary["scores"]["tumour"]["forecasts"] == 2


@pytest.mark.slow
def test_no_forecast_sees_its_visit_or_anything_later_even_through_the_prior():
    visits = made_up(3, visits=3)
    first = run(visits, case=LEARN, out="first")
    visits[2] |= {"diameter": 20, "core_diameter": 3}
    visits.append(visits[2] | {"time": 400})
    second = run(visits, [{"patient": "P0000", "start": 60, **RADIATION}], LEARN, "second")
    own, again = (t[(t.patient == "P0000") & (t.time <= 60)] for t in (first, second))
    assert len(own) == 4 and own[FORECAST].equals(again[FORECAST])
    assert not own.observed.equals(again.observed)
    others = [t[t.patient != "P0000"].high.to_numpy() for t in (first, second)]
    assert np.all(others[0] != others[1])  # whose priors did learn of the change


@pytest.mark.slow
def test_no_forecast_of_shape_sees_a_later_visit_and_each_is_calibrates():
    rows, case = in_mu_layout(2)
    case = case.replace('"grey.nii"', '"grey.nii", spacing = 4') + "output.report = false\n"
    first = run(rows[2:], case=case, out="first")
    second = run([*rows[2:4], rows[4] | {"segmentation": rows[0]["segmentation"]}], case=case)
    assert first[:2].equals(second[:2]) and first[FORECAST].equals(second[FORECAST])
    assert not first.dice.equals(second.dice)
    labels = {"core_labels": [1, 3], "oedema_labels": [2], "cavity_labels": [4]}
    scans = [
        {"time": row["time"], "segmentation": row["segmentation"]} | labels for row in rows[2:]
    ]
    keys = {"scan": scans[:2], "follow_up": scans[2], "solver.estimate_error": False}
    alone = femdiff.calibrate(femdiff.read_case("case.toml", keys)).summary
    for row in first[2:].itertuples():
        expected = [alone["follow_up"], *(alone["baselines"][k] for k in ("unchanged", "shell"))]
        found = [row.dice, row.dice_unchanged, row.dice_shell]
        assert found == pytest.approx([each[row.part]["dice"] for each in expected], rel=1e-5)


def test_one_scan_and_a_recurrence_of_unknown_time_score_the_plans_alone():
    rows, case = in_mu_layout(1)
    rows = [{"patient": "A", "segmentation": row["segmentation"]} for row in rows]
    found = run(rows, case=case + "output.plan_margin = 0.5\n")
    (row,) = found.itertuples()
    assert row.part == "core" and np.isnan([row.time, row.forecast]).all() and "dice" not in found
    assert 0.3 < row.coverage_standard < 1 and 0.3 < row.coverage_model < 1
    assert list(summary("out")["scores"]["core"]) == ["plan_coverage"]
    assert "Plans of radiotherapy" in Path("out/report.html").read_text()


def test_a_last_scan_that_lies_elsewhere_is_named_and_the_report_names_no_folder():
    rows, case = in_mu_layout(2)
    image = nibabel.load(rows[1]["segmentation"])
    save_image(rows[1]["segmentation"], np.roll(image.get_fdata(), -8, axis=0), image.affine)
    rows[2]["segmentation"] = "A Name/absent.nii"
    run(rows, case=case)
    assert [text[-18:] for text in summary("out")["warnings"]] == ["[different-frames]"]
    page = Path("out/report.html").read_text()
    assert "absent.nii" in page and "A Name" not in page and "Timepoint_2/" not in page


@pytest.mark.slow
def test_a_new_row_redoes_only_what_it_changes():
    visits = made_up(3, visits=3)
    run(visits[:-1], case=LEARN)
    assert searches() == 5
    run(visits, case=LEARN)
    assert searches() == 1
    treatments = [{"patient": "P0001", "start": 40, **RADIATION}]
    next(Path("out/checkpoints").glob("record-*")).write_text("{")
    extended = run(visits, treatments, LEARN)
    assert searches() in (1, 2) and extended.equals(run(visits, treatments, LEARN, "anew"))
    run(visits, treatments)
    assert searches() == 0 and Path("out/prior.toml").exists()
    with pytest.raises(InputError, match=r"model.p was 0.95 and is 0.5"):
        run(visits, case=QUIET.replace("0.95", "0.5"))
    with pytest.raises(InputError, match="Every patient failed"):
        run([row | {"diameter": 900} for row in visits])
    assert Path("out/cohort.csv").exists() and not summary("out")["finished"]


@pytest.mark.slow
def test_the_same_person_shares_a_fold_and_counts_once():
    visits = made_up(4, visits=2)
    visits[6]["same_as"] = "P0001"
    visits += [row | {"patient": "P0009"} for row in visits[:2]]
    folds = dict(run(visits, case=LEARN)[["patient", "fold"]].to_numpy())
    assert folds == {"P0000": 1, "P0001": 2, "P0002": 3, "P0003": 2, "P0009": 1}
    assert summary("out")["scores"]["core"]["patients"] == 3
    with pytest.raises(InputError, match="needs other patients"):
        run(visits[:2], case=LEARN, out="alone")


def test_users_text_stays_text():
    names = ["=1+1", '<script>alert("x")</script>', "a,b; $x$", "../患者"]
    visits = [row | {"patient": names[k // 2]} for k, row in enumerate(made_up(4, visits=2))]
    found = run([*visits, {"patient": "<i>", "time": "<b>", "volume": 1}], case=CASE)
    assert set(found.patient) == {"'=1+1", *names[1:]}
    page = Path("out/report.html").read_text()
    assert "&lt;script&gt;" in page and not any(tag in page for tag in ("<script", "<i>", "<b>"))
    assert list(summary("out")["failed"]) == ["<i>"] and not summary("out")["finished"]


def test_a_trend_stays_within_a_brain_and_an_unmeasured_core_keeps_the_default_prior():
    sizes = {"A": [(0, 20), (4, 40), (200, 42)], "B": [(0, 30), (60, 33), (120, 31)]}
    visits = [{"patient": k, "time": t, "diameter": d} for k, own in sizes.items() for t, d in own]
    rows = run(visits, case=LEARN)
    assert rows["trend"].max() == pytest.approx(4 / 3 * np.pi * 75**3, rel=1e-5)
    learnt = tomllib.loads(Path("out/prior.toml").read_text())
    default = tomllib.loads(
        (ROOT / "femdiff/inference/patients/priors/glioblastoma.toml").read_text()
    )
    for key in ("response", "drift", "reversion", "scale"):
        assert learnt[key][1] == default[key][1]
    assert learnt["scale"][0] != default["scale"][0]


def test_other_results_and_a_cohort_without_forecasts_are_refused():
    with pytest.raises(InputError, match="no patient has two visits"):
        run(made_up(2, visits=1))
    Path("out").mkdir()
    write("out/cohort.csv", "mine")
    with pytest.raises(InputError, match="not written by femdiff"):
        run(made_up(1, visits=2))
    with pytest.raises(InputError, match=r"Every patient failed\.\s+P0000: model\.growth"):
        run(made_up(1, visits=2), case=QUIET.replace("0.025", "0"), out="other")


def records(out):
    return len([*Path(out).glob("checkpoints/record-*")])


def wait_for(count, out, process):
    deadline = time.monotonic() + 300
    while records(out) < count and process.poll() is None and time.monotonic() < deadline:
        time.sleep(0.005)


@pytest.mark.slow
def test_a_signal_stops_it_between_two_searches():
    save_cohort(".", made_up(4), [], QUIET)
    process = start("-m", "femdiff", *COMMAND, "out", ranks=2)
    wait_for(4, "out", process)
    process.send_signal(signal.SIGUSR1)
    done = finish(process, 120)
    assert done.returncode == 1 and "Stopped by a signal" in done.stderr
    assert "failed" not in done.stderr and not Path("out/cohort.csv").exists()
    cli(*COMMAND, "out", ranks=5)
    assert 0 < searches() < 16 and summary("out")["scores"]["core"]["forecasts"] == 16


@pytest.mark.slow
@pytest.mark.parametrize("heads", [False, long(True)])
def test_eight_patients_with_masks_on_any_ranks_killed_and_with_a_corrupt_scan(heads, monkeypatch):
    rows, case = in_mu_layout(8, heads)
    save_cohort(".", rows, [], case)
    for ranks in (1, 2, 3):
        if heads:  # so that each registers them anew
            monkeypatch.setenv("XDG_CACHE_HOME", str(Path(f"cache-{ranks}").resolve()))
        cli(*COMMAND, ranks, ranks=ranks, timeout=1200)
    table, total = Path("1/cohort.csv").read_text(), records("1")
    assert table.count("\n") == 25 and "coverage_model" in table
    assert Path("2/cohort.csv").read_text() == table == Path("3/cohort.csv").read_text()
    rng = np.random.default_rng(0)
    for goal in np.sort(rng.choice(total - 2, 10, replace=False)):
        process = start("-m", "femdiff", *COMMAND, "killed", ranks=int(rng.integers(1, 3)))
        wait_for(max(goal, records("killed") + 1), "killed", process)
        time.sleep(rng.uniform(0, 0.3))
        os.killpg(process.pid, signal.SIGKILL)
        assert finish(process, 60).returncode
    cli(*COMMAND, "killed", ranks=2, timeout=1200)
    assert Path("killed/cohort.csv").read_text() == table
    scan = Path(rows[3]["segmentation"])
    scan.write_bytes(scan.read_bytes()[:200])
    shutil.rmtree("2")
    done = cli(*COMMAND, "2", ranks=2, status=1, timeout=1200)
    assert f"Patient PatientID_0001 failed: scan.2: {scan.resolve()}" in done.stdout
    others = [line for line in table.splitlines() if not line.startswith("PatientID_0001")]
    assert Path("2/cohort.csv").read_text().splitlines() == others
    assert str(Path.cwd()) not in Path("2/report.html").read_text().partition("Provenance")[0]


@pytest.mark.long
def test_a_known_prior_is_recovered_and_its_bands_hold():
    save_cohort(".", made_up(100), [], LEARN)
    cli(*COMMAND, "out", ranks=2, timeout=1200)
    prior, scores = tomllib.loads(Path("out/prior.toml").read_text()), summary("out")["scores"]
    held = [[own["coverage"][k][1] for k in ("50", "80", "95")] for own in scores.values()]
    print(prior, held)
    # Within about three standard errors, for 400 changes.
    assert np.add(prior["drift"], 30 * prior["speed"]) == pytest.approx([1, -0.5], abs=0.45)
    assert prior["reversion"] == pytest.approx([0.3, 0.3], abs=0.1)
    assert prior["scale"] == pytest.approx([3, 2], rel=0.15)
    assert prior["correlation"] == pytest.approx(0.6, abs=0.1) and 3.5 < prior["freedom"] < 12
    assert np.all(np.abs(np.subtract(held, [0.5, 0.8, 0.95])) < [0.075, 0.06, 0.033])
    keys = {"scan": [{"diameter": 40}], "time.end": 30, "calibrate.prior": "out/prior.toml"}
    assert femdiff.calibrate(femdiff.read_case("case.toml", keys)).summary["prior"] == "prior.toml"


@pytest.mark.slow
def test_cohort_demo():
    printed = cli("demo", "cohort", "--out", "out", ranks=2).stdout
    assert printed.startswith("This cohort is made up.") and "Scored 15 patients" in printed
    assert "This cohort is made up." in Path("out/report.html").read_text()
    assert not summary("out/made-up")["warnings"]


@pytest.mark.parametrize("end", [0, 1])
def test_the_most_extreme_prior_that_can_be_learnt_can_be_read(end):
    from femdiff.inference.patients import learning
    from femdiff.inference.patients.prior import read_prior

    extreme = learning._prior_at(np.array(learning._BOUNDS)[:, end])
    read = read_prior(write("prior.toml", extreme.text()))
    assert read.freedom == pytest.approx(extreme.freedom, rel=0.01)
