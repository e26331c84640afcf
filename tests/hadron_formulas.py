"""Hadrons from a dense propagator, and loops of spatially smeared links, in plain NumPy."""

from itertools import permutations, product

import formulas as f
import numpy as np
from spin_formulas import GAMMA5, GAMMAS

X, Y, Z, T = GAMMAS
MESONS = {
    "pion": [GAMMA5],
    "rho": [X, Y, Z],
    "axial_pion": [T @ GAMMA5],
    "tensor_rho": [X @ T, Y @ T, Z @ T],
    "a0": [np.eye(4)],
    "a1": [X @ GAMMA5, Y @ GAMMA5, Z @ GAMMA5],
    "b0": [T],
    "b1": [Y @ Z, Z @ X, X @ Y],
}
# The axes whose distances from the source give a staggered meson its sign.
STAGGERED = {
    "pion": [""],
    "rho": ["x", "y", "z"],
    "axial_pion": ["xyz"],
    "tensor_rho": ["yz", "xz", "xy"],
    "a0": ["xyzt"],
    "a1": ["yzt", "xzt", "xyt"],
    "b0": ["t"],
    "b1": ["xt", "yt", "zt"],
}
EPSILON = np.zeros((3, 3, 3))
for order in permutations(range(3)):
    EPSILON[order] = np.linalg.det(np.eye(3)[list(order)])


def spatial_staples(links, name="plaquette"):
    sums = np.zeros_like(links)
    for m in (1, 2, 3):
        paths = [path for path in f.staple_paths(name, m) if 4 not in map(abs, path)]
        sums[..., m - 1, :, :] = sum(f.line(links, path) for path in paths)
    return sums


def spatial_stout(links, weight, times=1, loop="plaquette"):
    for _ in range(times):
        links = f.expm(f.traceless(weight * spatial_staples(links, loop) @ f.dagger(links))) @ links
    return links


def gaussian(links, width, hop, signs=(1, 1, 1)):
    """As a matrix over [x, y, z, t, colour]."""
    size, colors = f.shape_of(links)
    count = int(np.prod(size)) * colors
    laplacian, unit = -6 * np.eye(count, dtype=complex), np.eye(count).reshape(*size, colors, count)
    for mu in range(3):
        crossings = (np.indices(size)[mu] + hop) // size[mu]
        way = f.line(links, [mu + 1] * hop) * (signs[mu] ** crossings)[..., None, None]
        forward = (way @ np.roll(unit, -hop, mu)).reshape(count, count)
        laplacian += forward + f.dagger(forward)
    square = (width / hop) ** 2
    steps = 2 * int(np.ceil(square))
    return np.linalg.matrix_power(np.eye(count) + square / (4 * steps) * laplacian, steps)


def meson_density(first, second, channel):
    """The propagators are [x, y, z, t, spin, colour, spin, colour]."""
    ends = [(T, np.eye(4))] if channel == "axial" else [(GAMMA5 @ g,) * 2 for g in MESONS[channel]]
    formula = "ij,...jakb,lk,...ialb->..."
    return sum(
        np.einsum(formula, a, first, b.conj(), second.conj(), optimize=True) for a, b in ends
    ).real / len(ends)


def nucleon_density(g):
    projector, s = (np.eye(4) + T) / 2, Y @ T @ GAMMA5
    tilde = np.einsum("ik,...lakb,lj->...iajb", s, g, np.linalg.inv(s), optimize=True)
    pair = np.einsum(
        "abc,def,...ibje,...jckf->...iakd", EPSILON, EPSILON, tilde, g, optimize="greedy"
    )
    direct = np.einsum("ij,...jaid,...kakd->...", projector, g, pair, optimize=True)
    return (direct + np.einsum("ij,...jakd,...kaid->...", projector, g, pair, optimize=True)).real


def staggered_density(first, second, channel, source):
    """The propagators are [x, y, z, t, colour, colour], from a source with an even x + y + z."""
    steps = np.indices(first.shape[:4]) - np.reshape(source, (4, 1, 1, 1, 1))
    if channel == "nucleon":
        return np.linalg.det(first).real * ~(steps[:3] % 2).any(axis=0)
    signs = [(-1.0) ** sum(steps["xyzt".index(a)] for a in axes) for axes in STAGGERED[channel]]
    return np.mean(signs, axis=0) * (first * second.conj()).sum(axis=(4, 5)).real


def over_slices(density, source, momenta=((0, 0, 0),), boundary=1):
    """The mean over these momenta with all their signs. `boundary` multiplies what has wrapped."""
    in_momenta = np.fft.fftn(np.roll(density, np.negative(source), (0, 1, 2, 3)), axes=(0, 1, 2))
    images = [np.multiply(p, signs) for p in momenta for signs in product((1, -1), repeat=3)]
    values = np.mean([in_momenta[tuple(p)] for p in images], axis=0).real
    return values * np.where(np.arange(len(values)) + source[3] < len(values), 1, boundary)


def wilson_loops(links, first, second, vector, ways, time):
    """The mean of those whose spatial sides are the means of these ways on two smeared fields."""
    sides = [sum(f.line(own, way) for way in ways) / len(ways) for own in (first, second)]
    line = f.line(links, [4] * time)
    far, later = np.roll(line, np.negative(vector), (0, 1, 2)), np.roll(sides[1], -time, 3)
    return f.trace(sides[0] @ far @ f.dagger(line @ later)).real.mean() / links.shape[-1]
