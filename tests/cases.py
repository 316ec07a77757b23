"""Cases that several tests share, and the files that they name."""

import nibabel
import numpy as np
from scipy.ndimage import gaussian_filter

from tests.helpers import phantom, save_image

CASE = """\
[units]
length = "mm"
time = "day"

[model]
p = 0.95
diffusivity = "1240 µm²/h"

[domain]
shape = "box"
size = [2, "500 um"]
spacing = 0.1

[boundary]
xmin = 1

[time]
end = "36 h"
"""


# Large enough for a restricted region, with every kind of treatment, and a checkpoint each step.
TREATED = """
model = {p = 0.9, diffusivity = 0.2, growth = 0.03}
domain = {shape = "box", size = [170, 130], spacing = 1}
initial = {shape = "gaussian", center = [60, 70], width = 3, value = 0.7}
time = {end = 200, save = [25, 50, 75, 100, 125, 150, 175], checkpoint_every = 0}
output = {probes = [[70, 70]], report = false}
treatment = [
    {kind = "resection", time = 60, threshold = 0.6},
    {kind = "radiation", times = [80, 100, 120], dose = 2, alpha = 0.2, margin = 5},
    {kind = "chemotherapy", times = [90, 140], kill = 0.1, half_life = 3},
]
"""


LINE = """
model.p = 0.5
domain = {shape = "box", size = [10], spacing = 1}
time.end = 1
output.report = false
"""


CYLINDER = """
model = {law = "hex", p = 0.5}
domain = {shape = "box", size = [12.99, 16], spacing = 0.1}
boundary = {xmin = 1, xmax = 0}
time.steady = true
automaton = {periodic = ["y"], precision = 0.002}
output.report = false
"""
SPHEROID = """
units = {length = "um", time = "h"}
model = {p = 0.95, diffusivity = 1240}
domain = {shape = "disk", radius = 600, core = 150, spacing = 5, radial = true}
boundary.core = 1
time = {end = 12, save = [6]}
output = {probes = [[250]], report = false}
"""


BRAIN = """
units = {length = "mm", time = "day"}
model = {p = 0.95, diffusivity = 0.13, growth = 0.025}
domain = {white = "white.nii.gz", grey = "grey.nii.gz"}
initial = {shape = "gaussian", center = [8, -1, 3], width = 2, value = 0.5}
time = {end = 100, save = [50]}
output.probes = [[8, -1, 5], [0, 4, 0]]
"""
CASES = {
    "brain": BRAIN,
    "tetrahedra": """
model = {p = 1, growth = 0.01}
domain = {shape = "ball", radius = 10, core = 6, spacing = 1.5}
boundary.core = 1
time.end = 30
output = {probes = [[0, 7, 0]], report = false}
""",
    "steady": """
model.p = 0
domain = {shape = "box", size = [30, 10], spacing = 0.5}
boundary = {xmin = 1, ymax = 0}
time.steady = true
output.report = false
""",
    "radial": """
model = {p = 0.9, growth = 0.01}
domain = {shape = "disk", radius = 60, core = 4, spacing = 0.25, radial = true}
boundary.core = 1
time.end = 400
output.report = false
""",
}


def save_phantom():
    white, grey, affine = phantom()
    save_image("white.nii.gz", white, affine)
    save_image("grey.nii.gz", grey, affine)


PATIENT = """
units = {length = "mm", time = "day"}
model = {p = 0.5, diffusivity = 0.1, growth = 0.025}
domain = {white = "white.nii", grey = "grey.nii"}
initial = {segmentation = "tumour.nii", core_labels = [1, 4], oedema_labels = [2]}
time.end = 1
output.report = false
"""


def save_patient(roughness=0.0, oedema=5):
    """A tumour beside a fissure at x = 38, in maps that have a hole where it is."""
    x, y, z = np.indices((48, 40, 40))
    bumps = gaussian_filter(np.random.default_rng(12).normal(size=x.shape), 2)
    r = np.sqrt((x - 23) ** 2 + (y - 19) ** 2 + (z - 21) ** 2) + roughness * bumps / bumps.std()
    labels = np.select([r < 4, r < 8, (r < 8 + oedema) & (x < 38)], [1, 4, 2])
    tissue = (labels == 0) & (x != 38)
    affine = nibabel.affines.from_matvec(np.diag([-1.0, 1, 1]), [20, -5, 3])
    for name, data in (
        ("white", tissue * (y < 30)),
        ("grey", tissue * (y >= 30)),
        ("tumour", labels),
    ):
        save_image(f"{name}.nii", data, affine)
    return labels
