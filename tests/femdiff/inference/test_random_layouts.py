"""One assay in random layouts: every number is read, or named as left out."""

import itertools

import numpy as np
import pytest

from femdiff.tables.measured import tidy as tidy_reader
from femdiff.tables.measured import wide as wide_reader
from tests.femdiff.inference.tables import (
    ROWS,
    TIDY,
    WAYS,
    by_time,
    codes,
    rows_of,
    save_text,
    understood,
)


def random_layout(rng):
    """Rows, the measurements that they hold, and how many other numbers there are."""
    wells = int(rng.integers(1, 4))
    values = rng.uniform(0.2, 0.9, (3, 5, wells)).round(4).tolist()
    times, positions = [0, 12, 36], [50, 350, 650, 1250, 1850]
    spots = list(itertools.product(range(3), range(5)))
    clean = sorted([times[t], positions[x], v] for t, x in spots for v in values[t][x])
    names = [f"A{w + 1}" for w in range(wells)]
    spanned = [""] * (wells - 1) if rng.random() < 0.6 else None
    kind = rng.choice(["long", "copies", "wide", "panels", "blocks", "wide blocks"])
    if kind == "long":
        head = [[*TIDY, "well"]]
        body = [
            [times[t], positions[x], values[t][x][w], names[w]]
            for t, x in spots
            for w in range(wells)
        ]
    elif kind == "copies":
        head = [
            [*TIDY, *(spanned or ["density"] * (wells - 1))],
            *[["", "", *names]] * rng.integers(2),
        ]
        body = [[times[t], positions[x], *values[t][x]] for t, x in spots]
    elif kind == "wide":
        spread = ["SD"] * rng.integers(2)
        marks = [f"{t} h" for t in times]
        over = [
            [m, *([m] * (wells - 1) if spanned is None else spanned), *[m] * len(spread)]
            for m in marks
        ]
        head = [["position", *itertools.chain(*over)]]
        head += [["", *[*names, *spread] * 3]] * (bool(spread) or rng.integers(2))
        body = [
            [positions[x], *(v for t in range(3) for v in [*values[t][x], *[0.01] * len(spread)])]
            for x in range(5)
        ]
    elif kind == "panels":
        head = [
            [c for t in times for c in (f"t = {t} h", *[""] * wells)],
            ["position", *["density"] * wells] * 3,
        ]
        body = [[v for t in range(3) for v in (positions[x], *values[t][x])] for x in range(5)]
    else:
        head = [TIDY] if kind == "blocks" else [["position", *(f"{t} h" for t in times)]]
        body = []
        for w in range(wells):
            body += head * bool(w)
            if kind == "blocks":
                body += [[times[t], positions[x], values[t][x][w]] for t, x in spots]
            else:
                body += [[positions[x], *(values[t][x][w] for t in range(3))] for x in range(5)]
    rows = [list(row) for row in (*head, *body)]
    main = head[-1] if kind == "panels" else head[0]
    for name in rng.choice(
        ["Area", "Max intensity", "Notes", "Temperature", "Quality"], rng.integers(3), replace=False
    ):
        at = 0 if rng.random() < 0.5 else len(rows[0])
        for row, old in zip(rows, (*head, *body), strict=True):
            value = "fine" if name == "Notes" else float(rng.choice([255, 255, 255, 37.5]))
            row.insert(at, str(name) if old is main else "" if old in head else value)
    rows = [["Passage", 4], []] * rng.integers(2) + rows
    if kind in ("long", "copies") and rng.random() < 0.3:
        rows.append(["Total", *[9.5] * (len(rows[-1]) - 1)])
    numbers = sum(isinstance(cell, int | float) for row in rows for cell in row)
    used = sum(isinstance(cell, int | float) for row in body for cell in row)
    return rows, clean, numbers - used + sum(row.count(0.01) for row in body)


def check_layout(seed):
    rng = np.random.default_rng(seed)
    rows, clean, others = random_layout(rng)
    way = rng.choice(["plain", "German", "Unicode text", "workbook"], p=[0.5, 0.25, 0.2, 0.05])
    found = understood(WAYS[way](rows))
    named = sum(found.tables[0]["left_out"].values())
    assert rows_of(found.conditions[""]).tolist() == clean, (seed, rows)
    assert named == others, (seed, rows, found.tables)
    assert len(set(found.conditions[""].replicate)) == len(clean) // 15, (seed, rows)
    assert set(codes(found.warnings)) <= {"pooled-experiments", "unused-columns"}, (seed, rows)


@pytest.mark.parametrize("first", range(0, 400, 100))
def test_one_assay_in_random_layouts(first):
    for seed in range(first, first + 100):
        check_layout(seed)


@pytest.mark.parametrize("reader", [tidy_reader, wide_reader])
def test_a_planted_dropped_column_fails_that_and_is_named_all_the_same(reader, monkeypatch):
    measured = reader.measured
    monkeypatch.setattr(
        reader, "measured", lambda *given: measured(*given)[:-1] or measured(*given)
    )
    with pytest.raises(AssertionError):
        list(map(check_layout, range(100)))
    rows = (
        by_time("position") if reader is wide_reader else [[*TIDY, ""], *([*r, r[2]] for r in ROWS)]
    )
    found = understood(save_text(rows))
    assert codes(found.warnings) == ["unused-columns"] and found.tables[0]["left_out"]
