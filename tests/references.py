"""Answers that share no code with the product."""

import numpy as np
from scipy.fft import dct, idct
from scipy.integrate import solve_ivp


def paper_diffusivity(rho, p, dim):
    """D in a²/step, as the paper prints its 2D and 3D forms."""
    if dim == 2:
        return (1 - p) / 4 + (2 * p - 1) * rho * (1 - rho / 2) / 2
    return (1 - p) / 6 + (2 * p - 1) * rho * (4 - 6 * rho + 4 * rho**2 - rho**3) / 6


def paper_potential(rho, p, dim):
    """Their integrals."""
    if dim == 2:
        return (1 - p) * rho / 4 + (2 * p - 1) * rho**2 * (1 / 4 - rho / 12)
    return (1 - p) * rho / 6 + (2 * p - 1) * rho**2 * (2 - 2 * rho + rho**2 - rho**3 / 5) / 6


def steady_profile(fraction, p, dim):
    """ρ at x/L between a full and an empty reservoir."""
    rho = np.linspace(1, 0, 200_001)
    if dim == 2:  # the paper's x(ρ)
        x = 1 + rho * ((2 * p - 1) * rho * (rho - 3) - 3 * (1 - p)) / (p + 1)
    else:
        x = 1 - paper_potential(rho, p, 3) / paper_potential(1, p, 3)
    return np.where(fraction <= 0, 1, np.interp(fraction, x, rho))


def barenblatt(radius, time, dim, height):
    """The source solution of ∂ρ/∂t = div(ρ grad ρ) that is `height` high at time 1."""
    return np.maximum(
        height * time ** (-dim / (dim + 2)) - radius**2 / (2 * (dim + 2) * time),
        0,
    )


def spectral(initial, potential, growth, end, modes=64):
    """A function for the solution on the closed unit interval, by cosine collocation."""
    k = np.pi * np.arange(modes)

    def rate(_, rho):
        return idct(-(k**2) * dct(potential(rho))) + growth * rho * (1 - rho)

    start = initial((np.arange(modes) + 0.5) / modes)
    rho = solve_ivp(rate, (0, end), start, method="Radau", rtol=1e-11, atol=1e-13).y[:, -1]
    coefficients = dct(rho) / modes
    coefficients[0] /= 2
    return lambda x: np.cos(np.outer(x, k)) @ coefficients


def finite_volumes(kappa, tissue, rho, potential, growth, voxel, end, steps):
    """Heun's method on voxel centres, with the harmonic mean of κ on each face."""
    kappa = np.where(tissue, kappa, 0)
    sides = [
        ((slice(None),) * k + (slice(1, None),), (slice(None),) * k + (slice(-1),))
        for k in range(3)
    ]
    faces = [2 * kappa[a] * kappa[b] / np.maximum(kappa[a] + kappa[b], 1e-30) for a, b in sides]

    def rate(rho):
        phi, change = potential(rho) / voxel**2, growth * rho * (1 - rho)
        for (a, b), face in zip(sides, faces, strict=True):
            flow = face * (phi[a] - phi[b])
            change[a] -= flow
            change[b] += flow
        return change

    rho, dt = rho * tissue, end / steps
    for _ in range(steps):
        trial = rho + dt * rate(rho)
        rho = (rho + trial + dt * rate(trial)) / 2
    return rho
