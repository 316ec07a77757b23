"""The paper's rule on a small lattice, solved exactly. Only the sites' positions are taken."""

import itertools

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsmr


def distances(sites, points):
    """Between all pairs, on the torus."""
    offsets = points[:, None] - points
    for axis in np.flatnonzero(sites.periodic):
        offsets[..., axis] -= sites.size[axis] * np.rint(offsets[..., axis] / sites.size[axis])
    return np.linalg.norm(offsets, axis=2)


def adjacency(sites):
    return np.abs(distances(sites, sites.points) - 1) < 1e-9


class MasterEquation:
    """`levels` gives each reservoir site's density, and NaN for a free site.

    `weights[i, j]` multiplies hops from i to j, and `births[i, j]` is the chance of a daughter.
    """

    def __init__(self, sites, levels, rates, weights=1, births=0):
        weights, births = (np.broadcast_to(x, (len(levels),) * 2) for x in (weights, births))
        near, z = adjacency(sites), 6 * (sites.points.shape[1] - 1)
        self.free, self.count = np.isnan(levels), len(levels)
        states = np.arange(2 ** self.free.sum())
        bit = np.where(self.free, 2 ** np.maximum(np.cumsum(self.free) - 1, 0), 0)
        self.full = np.where(self.free, (states[:, None] & bit) > 0, levels)
        self.outflow = np.zeros(self.full.shape)  # net, per step
        self.generator = sparse.csr_array((len(states),) * 2)
        for i, j in zip(*np.nonzero(near & (self.free[:, None] | self.free)), strict=True):
            common = self.full[:, near[i] & near[j]]
            hop = sum(
                rates[sum(filling)] * np.where(filling, common, 1 - common).prod(axis=1)
                for filling in itertools.product((0, 1), repeat=common.shape[1])
            )
            picked = self.full[:, i] * (1 - self.full[:, j]) / z
            rate, birth = hop * weights[i, j] * picked, births[i, j] * picked
            born = sparse.csr_array((birth, (states ^ bit[j], states)), self.generator.shape)
            self.generator += born - sparse.diags_array(birth)
            self.outflow[:, i] += rate
            self.outflow[:, j] -= rate
            moves = sparse.csr_array((rate, (states ^ bit[i] ^ bit[j], states)))
            self.generator += moves - sparse.diags_array(rate)

    def after(self, density, steps):
        """The probability of each configuration, after N attempts a step."""
        full, density = self.full[:, self.free], density[self.free]
        return self.later(np.where(full, density, 1 - density).prod(axis=1), steps)

    def later(self, probability, steps, pace=1):
        for _ in range(round(steps * self.count * pace)):
            probability = probability + self.generator @ probability / (self.count * pace)
        return probability

    def thinned(self, probability, survival):
        states = np.arange(len(probability))
        for k, chance in enumerate(survival[self.free]):
            dying = probability * (states >> k & 1) * (1 - chance)
            probability = probability - dying + dying[states ^ 1 << k]
        return probability

    def steady(self):
        size = self.generator.shape[0]
        system = sparse.vstack([self.generator, np.full((1, size), size**-0.5)])
        right = np.append(np.zeros(size), size**-0.5)
        return lsmr(system, right, atol=1e-13, btol=1e-13, maxiter=10**5)[0]
