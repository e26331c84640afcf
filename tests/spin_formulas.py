"""Wilson, domain-wall and overlap operators as dense matrices over [x, y, z, t, spin, colour]."""

from functools import reduce
from itertools import combinations

import numpy as np
from formulas import dagger, line, shape_of

GAMMAS = np.array(
    [
        [[0, 0, 0, 1j], [0, 0, 1j, 0], [0, -1j, 0, 0], [-1j, 0, 0, 0]],
        [[0, 0, 0, -1], [0, 0, 1, 0], [0, 1, 0, 0], [-1, 0, 0, 0]],
        [[0, 0, 1j, 0], [0, 0, 0, -1j], [-1j, 0, 0, 0], [0, 1j, 0, 0]],
        [[0, 0, 1, 0], [0, 0, 0, 1], [1, 0, 0, 0], [0, 1, 0, 0]],
    ]
)
GAMMA5 = reduce(np.matmul, GAMMAS)
SIGNS = 1, 1, 1, -1


def on_spin(gamma, links):
    size, colors = shape_of(links)
    return np.kron(np.eye(np.prod(size)), np.kron(gamma, np.eye(colors)))


def kron(spin, colour):
    """NumPy's own is several times slower on such small matrices."""
    return (spin[:, None, :, None] * colour[:, None]).reshape(-1, len(spin) * len(colour))


def _strength(links, m, n):
    leaves = [(m, n, -m, -n), (n, -m, -n, m), (-m, -n, m, n), (-n, m, n, -m)]
    q = sum(line(links, leaf) for leaf in leaves)
    return (q - dagger(q)) / 8


def wilson(links, mass, csw=0.0, signs=SIGNS):
    size, colors = shape_of(links)
    matrix, unit = np.zeros((*size, 4 * colors) * 2, complex), np.eye(4)
    for site in np.ndindex(size):
        for mu, gamma in enumerate(GAMMAS):
            ahead = tuple((x + (nu == mu)) % size[nu] for nu, x in enumerate(site))
            link = links[site][mu] * (signs[mu] if ahead[mu] == 0 else 1)
            matrix[(*site, slice(None), *ahead)] -= kron(unit - gamma, link) / 2
            matrix[(*ahead, slice(None), *site)] -= kron(unit + gamma, dagger(link)) / 2
    for m, n in combinations(range(1, 5), 2) if csw else ():
        strength = _strength(links, m, n)
        for site in np.ndindex(size):
            term = kron(GAMMAS[m - 1] @ GAMMAS[n - 1], strength[site])
            matrix[(*site, slice(None), *site)] -= csw / 2 * term
    count = int(np.prod(size)) * 4 * colors
    return matrix.reshape(count, count) + (4 + mass) * np.eye(count)


def apply_wilson(links, field, mass, csw=0.0, signs=SIGNS):
    """The same on a field [x, y, z, t, spin, colour], for lattices that no matrix would fit."""

    def product(spin, colour, field):
        return spin @ field @ colour.swapaxes(-1, -2)

    image, unit = (4 + mass) * field, np.eye(4)
    for mu, gamma in enumerate(GAMMAS):
        link = links[..., mu, :, :].copy()
        np.moveaxis(link, mu, 0)[-1] *= signs[mu]
        image -= product(unit - gamma, link, np.roll(field, -1, mu)) / 2
        image -= np.roll(product(unit + gamma, dagger(link), field), 1, mu) / 2
    for m, n in combinations(range(1, 5), 2) if csw else ():
        image -= csw / 2 * product(GAMMAS[m - 1] @ GAMMAS[n - 1], _strength(links, m, n), field)
    return image


def of_kernel(function, links, height):
    """(1 + γ5 function(H)) / 2."""
    gamma5 = on_spin(GAMMA5, links)
    values, vectors = np.linalg.eigh(gamma5 @ wilson(links, -height))
    return (np.eye(len(values)) + gamma5 @ (vectors * function(values)) @ dagger(vectors)) / 2


def overlap(links, mass, height=1.4, sign=np.sign):
    massless = of_kernel(sign, links, height)
    return (1 - mass) * massless + mass * np.eye(len(massless))


def wall(links, mass, height, b, c):
    kernel, slices = wilson(links, -height), len(b)
    unit = np.eye(len(kernel))
    plus, minus = ((unit + sign * on_spin(GAMMA5, links)) / 2 for sign in (1, -1))

    def in_five_dimensions(m):
        rows = [[0 * kernel] * slices for _ in b]
        for s, row in enumerate(rows):
            row[s], side = b[s] * kernel + unit, c[s] * kernel - unit
            for step, projector in [(1, minus), (-1, plus)]:
                factor = 1 if 0 <= s + step < slices else -m
                row[(s + step) % slices] = row[(s + step) % slices] + factor * side @ projector
        return np.block(rows)

    ends = np.vstack([minus, *[0 * unit] * (slices - 2), plus])
    return dagger(ends) @ np.linalg.solve(in_five_dimensions(1), in_five_dimensions(mass) @ ends)


def chiral_propagator(matrix, mass):
    return (np.linalg.inv(matrix) - np.eye(len(matrix))) / (1 - mass)


def correlator(propagator, links, source, between=None):
    """Σ tr G† between G over each time slice, counted from the source."""
    size, colors = shape_of(links)
    columns = propagator.reshape(-1, *size, 4 * colors)[(slice(None), *source)]
    other = columns if between is None else on_spin(between, links) @ columns
    density = (columns.conj() * other).real.reshape(*size, -1)
    return np.roll(density.sum(axis=(0, 1, 2, 4)), -source[3])


def free_pion(size, of_momentum):
    """From G(p), as a function of the free Wilson operator without its mass."""
    shifts = np.array([0, 0, 0, 0.5])
    p = 2 * np.pi * (np.moveaxis(np.indices(size), 0, -1) + shifts) / size
    slashed = np.einsum("...m,mab->...ab", np.sin(p), GAMMAS)
    kernel = 1j * slashed + (1 - np.cos(p)).sum(axis=-1)[..., None, None] * np.eye(4)
    # The half unit of momentum in time is a phase, which the pion does not see.
    in_space = np.fft.ifftn(of_momentum(kernel), axes=range(4))
    return (np.abs(in_space) ** 2).sum(axis=(0, 1, 2, 4, 5))


def fluxes(size, first, second):
    """Constant SU(2) fluxes along σ3 through the xy and zt planes."""
    x, angles = np.indices(size), np.zeros((*size, 4))
    for mu, flux in [(0, first), (2, second)]:
        angles[..., mu + 1] = 2 * np.pi * flux * x[mu] / (size[mu] * size[mu + 1])
        angles[..., mu] = -2 * np.pi * flux * x[mu + 1] / size[mu + 1] * (x[mu] == size[mu] - 1)
    return np.exp(1j * angles[..., None] * [1, -1])[..., None] * np.eye(2)


def moebius(links, mass, slices, height=1.4):
    """A wall with b = 1.5 and c = 0.5, in closed form."""
    kernel, gamma5 = wilson(links, -height), on_spin(GAMMA5, links)
    unit = np.eye(len(kernel))
    h = gamma5 @ np.linalg.solve(2 * unit + kernel, kernel)
    plus, minus = (np.linalg.matrix_power(unit + sign * 2 * h, slices) for sign in (1, -1))
    sign = np.linalg.solve(plus + minus, plus - minus)
    return (1 + mass) / 2 * unit + (1 - mass) / 2 * gamma5 @ sign
