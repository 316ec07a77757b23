"""Cases for the error estimate, with references that share no code with the product."""

import itertools
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.integrate import solve_ivp
from scipy.sparse import diags_array

import meshes
from femdiff import ContactLaw, Gaussian, Model, Output, solve
from tests.helpers import phantom
from tests.references import finite_volumes, paper_potential

THRESHOLDS = 0.16, 0.5
SPHERE = {1: 1, 2: 2 * np.pi, 3: 4 * np.pi}


@dataclass(frozen=True)
class Round:
    """A round tumour with D* = 1. It grows at r = 1, spreads without growth, or leaves a core."""

    kind: str
    p: float
    dim: int
    cells: str
    spacing: float
    tolerance: float = 1e-4

    @property
    def radius(self):
        return {"grows": 14, "spreads": 11, "fed": 9}[self.kind]

    @property
    def core(self):
        return 2.0 * (self.kind == "fed")

    @property
    def growth(self):
        return 1.0 * (self.kind == "grows")

    @property
    def end(self):
        return {"grows": 2.5, "spreads": 0.5, "fed": 2}[self.kind]

    def run(self, spacing=None, tolerance=None, **options):
        spacing, fed = spacing or self.spacing, self.kind == "fed"
        if self.cells == "voxels":  # one corner of the tumour
            domain = meshes.box([self.radius - self.core] * self.dim, spacing)
        else:
            shape = meshes.disk if self.dim == 2 else meshes.ball
            domain = shape(self.radius, spacing, core=self.core, radial=self.cells == "radius")
        return solve(
            Model(ContactLaw(self.p, "fcc" if self.dim == 3 else "hex", 1), self.growth),
            domain,
            initial=0 if fed else Gaussian(None, 2, 0.9),
            fixed={"xmin" if self.dim == 1 else "core": 1} if fed else {},
            times=self.end,
            tolerance=tolerance or self.tolerance,
            output=Output(thresholds=THRESHOLDS),
            **options,
        )

    def exact(self):
        """The mass and the volumes."""
        whole = _radial(self.p, self.dim, self.core, self.radius, self.growth, self.end)
        return whole / (2**self.dim if self.cells == "voxels" and self.dim > 1 else 1)


@dataclass(frozen=True)
class InTissue:
    """A tumour in white and grey matter with a ventricle, on the voxels of its maps."""

    p: float
    voxel: float
    tolerance: float

    def _maps(self):
        white, grey, affine = phantom((20, 22, 18), self.voxel)
        return white, grey, affine, affine[:3, :3] @ [12.5, 11, 9] + affine[:3, 3]

    def run(self, **options):
        white, grey, affine, center = self._maps()
        return solve(
            Model(ContactLaw(self.p, "fcc", 1), 1),
            meshes.brain(meshes.Image(white, affine), meshes.Image(grey, affine)),
            initial=Gaussian(center, 2 * self.voxel, 0.9),
            times=2,
            tolerance=self.tolerance,
            output=Output(thresholds=THRESHOLDS),
            **options,
        )

    def _split(self, parts):
        white, grey, affine, center = self._maps()
        kappa, h = np.kron(white + grey / 10, np.ones((parts,) * 3)), self.voxel / parts
        at = (np.indices(kappa.shape).T + 0.5) * h + affine[:3, 3] - self.voxel / 2
        start = 0.9 * np.exp(-np.square(at - center).sum(axis=-1).T / (8 * self.voxel**2))
        steps = max(150, int(2 * 13 / h**2))
        rho = finite_volumes(
            kappa, kappa > 0, start, lambda x: 12 * paper_potential(x, self.p, 3), 1, h, 2, steps
        )
        return h**3 * np.array([rho.sum(), *((rho >= t).sum() for t in THRESHOLDS)])

    def exact(self):
        """By finite volumes on voxels split two and four ways, and their trend."""
        coarse, fine = self._split(2), self._split(4)
        return fine + (fine - coarse) / 3


@cache
def _radial(p, dim, core, radius, growth, end, shells=3000):
    """By finite volumes along the radius, good to 1e-5."""
    edges, form = np.linspace(core, radius, shells + 1), max(dim, 2)
    r, h = (edges[1:] + edges[:-1]) / 2, edges[1] - edges[0]
    sizes, faces = np.diff(edges**dim) / dim, edges ** (dim - 1)

    def rate(_, rho):
        phi = 4 * form * paper_potential(rho, p, form)
        fed = 2 * (4 * form * paper_potential(1, p, form) - phi[0]) * bool(core)
        outflow = faces * np.concatenate([[fed], -np.diff(phi), [0]]) / h
        return -np.diff(outflow) / sizes + growth * rho * (1 - rho)

    start = 0.9 * np.exp(-(r**2) / 8) * (not core)
    pattern = diags_array([1.0] * 3, offsets=[-1, 0, 1], shape=(shells, shells))
    found = solve_ivp(
        rate, (0, end), start, "BDF", [end], jac_sparsity=pattern, rtol=1e-8, atol=1e-11
    )
    rho = np.minimum.accumulate(found.y[:, -1])
    reach = np.interp(THRESHOLDS, rho[::-1], r[::-1], right=core)
    return SPHERE[dim] * np.array([sizes @ found.y[:, -1], *(reach**dim - core**dim) / dim])


def cases(seed):
    meshed = {
        (1, "voxels"): [0.05, 0.2, 0.5, 1, 1.9],
        (2, "voxels"): [0.1, 0.3, 0.7, 1.4, 2.5],
        (3, "voxels"): [0.2, 0.4, 0.8, 1.5, 2.5],
        (2, "simplices"): [0.12, 0.3, 0.6, 1.1, 1.8],
        (3, "simplices"): [0.55, 0.7, 1.1, 1.7],
        (3, "radius"): [0.04, 0.15, 0.5, 1.2],
    }
    rng = np.random.default_rng(seed)
    for ((dim, cells), spacings), kind in itertools.product(
        meshed.items(), ("grows", "spreads", "fed")
    ):
        if kind == "fed" and cells == "voxels" and dim > 1:
            continue
        for spacing in spacings:
            p = rng.choice([0.05, 0.2, 0.5, 0.8, 0.95, 1]).item()
            tolerance = rng.choice([1e-5, 1e-4, 1e-4, 1e-3, 1e-2, 1e-1]).item()
            yield Round(kind, p, dim, cells, round(spacing * rng.uniform(1, 1.2), 3), tolerance)
    for voxel in (0.7, 1, 1.5, 2.5):
        yield InTissue(rng.choice([0.2, 0.5, 0.95]).item(), voxel, rng.choice([1e-4, 1e-3]).item())


def errors_of(case, result):
    """The true relative errors of the mass and the volumes, and their estimates."""
    summary = result.summary
    found = np.array([summary["mass"], *summary["volumes"].values()])
    exact, errors = case.exact(), summary["errors"]
    true = np.abs(found - exact) / np.maximum(np.where(exact > 0, exact, found), 1e-300)
    return true, np.array([errors["mass"], *errors["volumes"].values()])
