"""How well one condition is fitted, and what its report draws."""

import itertools

import numpy as np
from scipy.special import ndtr

from meshes.parallel import Array

from ...notices import Notice, notice
from ...results.fit import Band, Evidence, Values
from .likelihood import Likelihood
from .search import Search, Solution
from .uncertainty import Uncertainty, covariance_of

_SMOOTH = 5  # times the scatter from bin to bin. Noise that is correlated at 0.8 gives 3.


def _scatter(found: Likelihood, errors: Array) -> float:
    """The standard deviation of independent noise that would give these second differences."""
    bends = found.bins.differences(errors, 2, found.chosen)
    return float(np.sqrt(np.mean(bends**2) / 6)) if len(bends) > 3 else np.inf


def poor_fit(found: Likelihood, values: Values) -> list[Notice]:
    """A warning if the misfit is sizeable and far smoother than noise, or simply large."""
    bins = found.bins
    assay = found.assay
    errors = found.errors(values)[found.kept] if bins.starts > 4 else found.misfit(values)
    size = float(np.sqrt(np.mean(errors**2)))
    span = np.ptp(bins.value) / assay.scale
    scatter = _scatter(found, errors)
    large = size > 0.1 * span and (size > 3 * scatter or scatter == np.inf)
    smooth = size > _SMOOTH * scatter or found.noise.summary()["neighbour_correlation"] > 0.95
    if not (span and (large or (size > 0.02 * span and smooth))):
        return []
    fixed = [
        name
        for name in ("growth", "capacity", "p", "core", *assay.setup.case.parameters)
        if name in values and name not in assay.setup.case.fit.free
    ]
    causes = [
        *([f"a wrong fixed value ({', '.join(fixed)})"] if fixed else []),
        "a start or a boundary unlike the experiment's",
        "a lag, or growth that is not logistic, which model.reaction can express",
        "experiments that were pooled",
    ]
    return [notice("poor-fit", share=size / span, causes="; ".join(causes))]


def overfull(density: Array, model: Array, correlation: float) -> bool:
    """Whether noise fails to explain the densities above 1, the capacity.

    Noise of the residuals' size σ lifts a row above 1 with the chance Φ((model − 1) / σ). The
    count of such rows is compared with the sum of those chances. Their height alone would not do,
    since a capacity that is too low also inflates σ. With a `correlation` between neighbours, one
    large error lifts a run of rows, and the count may be off by such a run.
    """
    sd = float(np.sqrt(np.mean((density - model) ** 2))) + 1e-6
    chance = ndtr((model - 1) / sd)
    surplus = (density > 1 + 1e-6).sum() - chance.sum()
    variance = chance @ (1 - chance) + (1 + correlation) ** 2
    return bool(surplus > 2 * np.sqrt(variance) or density.max() > 1 + 4 * sd)


def band(whole: Uncertainty, solution: Solution, condition: int) -> Band:
    """One model's likeliest fit in each bin, and its 95% range from the parameters."""
    assays = solution.search.assays
    found = whole.likelihoods[condition].under(assays[condition])
    values = solution.values[condition]
    bins = found.bins
    rows = slice(condition * len(found.seen), (condition + 1) * len(found.seen))
    middle = found.predict(values)
    reach = np.zeros(len(found.seen))
    if len(solution.best.x):
        jacobian = Search(assays, [found.predict] * len(assays)).jacobian(solution.best.x)[rows]
        reach = np.sqrt(np.einsum("ij,jk,ik->i", jacobian, covariance_of(solution), jacobian))
        reach *= np.sqrt(np.mean([whole.allowed(k) for k in whole.unknowns.index[condition]]))
    scale = found.assay.scale / found.assay.unit(values)
    where = bins.time[bins.starts :] + found.assay.start_time, bins.points[bins.starts :, 0]
    population = np.take(found.assay.populations, bins.population[bins.starts :])
    sizes = scale * found.seen, scale * middle, scale * reach
    return Band(population, bins.visit[bins.starts :], *where, *sizes)


def correlations(found: Likelihood, values: Values, lags: int = 10) -> tuple[Array, Array]:
    """Of residuals so many bins apart: as they are, and with the estimated noise taken out."""
    runs = (np.concatenate(found.bins.runs(k + 1, found.chosen)) for k in range(1, lags + 1))
    pairs = [each[:, [0, -1]] for each in runs if len(each)]

    def along(r: Array) -> Array:
        sums = [r[each].prod(axis=1).sum() / found.assay.axes for each in pairs]
        return np.array(sums) / max(r @ r, 1e-300)

    return along(found.misfit(values)), along(found.residuals(values))


def regions(whole: Uncertainty, condition: int) -> dict[tuple[str, str], Array]:
    """The 95% ellipse of each pair, in the scaled parameters, as points in their own units."""
    unknowns = whole.unknowns
    found = {}
    turn = np.linspace(0, 2 * np.pi, 120)
    for pair in map(list, itertools.combinations(unknowns.index[condition], 2)):
        radius = np.sqrt(np.mean([whole.allowed(k) for k in pair]) * 5.991 / 3.841)
        root = np.linalg.cholesky(whole.covariance[np.ix_(pair, pair)])
        points = (
            whole.best.x[pair] + radius * np.column_stack([np.cos(turn), np.sin(turn)]) @ root.T
        )
        first, second = (unknowns.controls[k] for k in pair)
        outline = [(first.value(x), second.value(y)) for x, y in points]
        found[first.name, second.name] = np.array(outline)
    return found


def evidence(whole: Uncertainty, linear: Solution, condition: int) -> Evidence:
    found, values = whole.likelihoods[condition], whole.values[condition]
    laws = [whole.found, linear] if found.assay.axes == 1 else []
    bands = [band(whole, each, condition) for each in laws]
    return Evidence(bands, correlations(found, values), regions(whole, condition), values)
