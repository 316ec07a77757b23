"""Lists of cells' coordinates are binned into densities."""

import numpy as np
import pytest

from femdiff import InputError
from tests.femdiff.inference.tables import (
    WAYS,
    read,
    rows_of,
    save_text,
)

EXPORTS = {
    "ImageJ": ([[" ", "Area", "X", "Y", "Slice"]], lambda k, f, x, y: [k, 80, 2 * x, 2 * y, f + 1]),
    "CellProfiler": (
        [
            [
                "ImageNumber",
                "ObjectNumber",
                "Location_Center_X",
                "Location_Center_Y",
                "Location_Center_Z",
            ]
        ],
        lambda k, f, x, y: [f + 1, k, 2 * x, 2 * y, 0],
    ),
    "TrackMate": (
        [
            "LABEL ID TRACK_ID POSITION_X POSITION_Y POSITION_Z POSITION_T FRAME RADIUS".split(),
            "Label,Spot ID,Track ID,X,Y,Z,T,Frame,Radius".split(","),
            "Label,Spot ID,Track ID,X,Y,Z,T,Frame,R".split(","),
            ",,,(micron),(micron),(micron),(sec),,(micron)".split(","),
        ],
        lambda k, f, x, y: [f"ID{k}", k, k % 50, x, y, 0.0, 43200.0 * f, f, 7.5],
    ),
}


@pytest.mark.parametrize("way", ["plain", "German", "workbook"])
@pytest.mark.parametrize("tool", EXPORTS)
def test_coordinates_of_cells_are_binned(tool, way):
    """A cell to each 25 µm × 50 µm at first; and later twice as many in the left half."""
    x, y = np.arange(12.5, 1900, 25).tolist(), np.arange(25.0, 400, 50).tolist()
    cells = [(f, a, b) for f, xs in ((0, x), (1, x + x[:38])) for a in xs for b in y]
    header, row = EXPORTS[tool]
    path = WAYS[way]([*header, *(row(k, *cell) for k, cell in enumerate(cells))])
    keys = {"fit__bin": 475, "fit__field_width": 400}
    if tool != "TrackMate":
        with pytest.raises(InputError, match=r"fit\.(pixel|frame_interval)"):
            read(path, **keys)
        keys.update(fit__pixel=0.5, fit__frame_interval="12 h")
    _, conditions, warnings = read(path, **keys)
    expected = [
        [t, 237.5 + 475 * k, (1 + (t > 0 and k < 2)) / 1250] for t in (0, 12) for k in range(4)
    ]
    assert rows_of(conditions[""]) == pytest.approx(np.array(expected)) and warnings == []


@pytest.mark.parametrize("dim", [2, 3])
def test_cells_around_a_centre_are_binned_in_shells(dim):
    points = np.random.default_rng(1).uniform(-300, 300, (20_000, dim))
    rows = [[12, *row] for row in (points[np.linalg.norm(points, axis=1) < 300] + 700).tolist()]
    domain = {"shape": "disk" if dim == 2 else "ball", "radius": 900, "core": 100, "spacing": 10}
    path = save_text([["time", *(f"{axis} (um)" for axis in "xyz"[:dim])], *rows])
    data = read(path, dim=dim, domain=domain, fit__bin=50)[1][""]
    assert data.value == pytest.approx([20_000 / 600**dim] * 4, rel=0.1)


def test_wells_of_cells_are_kept_apart():
    def cells(header, row):
        spots = [
            (w, f, x, y)
            for w in (0, 1)
            for f in range(3)
            for x in range(25, 1900, 50)
            for y in (50, 150)
        ]
        return save_text([header.split(","), *(row(*spot) for spot in spots)])

    keys = {"fit__frame_interval": 12, "fit__pixel": 1, "fit__bin": 950}
    path = cells("well_id,X,Y,Ch,Slice,Frame", lambda w, f, x, y: [w, x, y + 9000 * w, 1, 1, f + 1])
    data = read(path, **keys)[1][""]
    assert set(data.time) == {0, 12, 24} and len(set(data.replicate)) == 2
    assert data.value == pytest.approx([1 / 2500] * 12, rel=0.05)
    header = "ImageNumber,Metadata_Well,Location_Center_X,Location_Center_Y"
    with pytest.raises(InputError, match="may run over several wells"):
        read(cells(header, lambda w, f, x, y: [2 * f + w, w, x, y]), **keys)
