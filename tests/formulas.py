"""The physics again in plain NumPy, sharing no code with the package."""

from itertools import combinations, permutations, product

import numpy as np


def dagger(m):
    return m.conj().swapaxes(-1, -2)


def trace(m):
    return np.einsum("...aa", m)


def traceless(m):
    a = (m - dagger(m)) / 2
    return a - trace(a)[..., None, None] * np.eye(m.shape[-1]) / m.shape[-1]


def expm(q):
    values, vectors = np.linalg.eigh(-1j * q)
    return (vectors * np.exp(1j * values)[..., None, :]) @ dagger(vectors)


def random_algebra(shape, colors, rng):
    full = (*shape, colors, colors)
    return traceless(rng.normal(size=full) + 1j * rng.normal(size=full))


def random_field(size, colors, seed=0, roughness=0.6):
    return expm(
        random_algebra((*size, 4), colors, np.random.default_rng(seed)) * roughness / colors**0.5
    )


def gauge_transform(links, g):
    ahead = np.stack([np.roll(g, -1, mu) for mu in range(4)], axis=4)
    return g[..., None, :, :] @ links @ dagger(ahead)


def line(links, steps):
    """Steps are ±1 to ±4; `links` is a field, or a list with a field of matrices for each step."""
    result, offset = None, np.zeros(4, int)
    for k, step in enumerate(steps):
        mu = abs(step) - 1
        field = links[k] if isinstance(links, list) else links[..., mu, :, :]
        offset[mu] -= step < 0
        link = np.roll(field, tuple(-offset), (0, 1, 2, 3))
        offset[mu] += step > 0
        link = link if step > 0 else dagger(link)
        result = link if result is None else result @ link
    return result


def sideways(*used):
    return [sign * nu for nu in range(1, 5) if nu not in map(abs, used) for sign in (1, -1)]


def staple_paths(name, m):
    if name == "plaquette":
        return [(n, m, -n) for n in sideways(m)]
    if name == "rectangle":
        return [
            p
            for n in sideways(m)
            for p in [(n, n, m, -n, -n), (n, m, m, -n, -m), (-m, n, m, m, -n)]
        ]
    assert name == "chair"
    return [
        path
        for n in sideways(m)
        for r in sideways(m, n)
        for path in [(n, r, m, -r, -n), (n, r, -n, m, -r), (r, m, n, -r, -n)]
    ]


def staples(links, name):
    sums = [sum(line(links, path) for path in staple_paths(name, m)) for m in range(1, 5)]
    return np.stack(sums, axis=4)


def loop_term(links, name):
    if not name.startswith("polyakov"):
        return staples(links, name) @ dagger(links)
    axes = {"space": "xyz", "time": "t"}.get(name[9:], name[9:])
    term = np.zeros_like(links)
    for mu in map("xyzt".index, axes):
        term[..., mu, :, :] = links.shape[mu] * line(links, [mu + 1] * links.shape[mu])
    return term


def generator(links, loops, weights):
    return traceless(
        sum(w * loop_term(links, name) for name, w in zip(loops, weights, strict=True))
    )


def stout(links, loops, weights):
    return expm(generator(links, loops, weights)) @ links


def flow(links, loops, weights, time, steps):
    for _ in range(steps):
        z0 = time / steps * generator(links, loops, weights)
        links = expm(z0 / 4) @ links
        z1 = time / steps * generator(links, loops, weights)
        links = expm(8 / 9 * z1 - 17 / 36 * z0) @ links
        z2 = time / steps * generator(links, loops, weights)
        links = expm(3 / 4 * z2 - 8 / 9 * z1 + 17 / 36 * z0) @ links
    return links


def unitarize(z):
    left, _, right = np.linalg.svd(z)
    return left @ right


def project(z):
    v = unitarize(z)
    return v / (np.linalg.det(v) ** (1 / z.shape[-1]))[..., None, None]


def nested(links, alphas, kind):
    def decorated(m, excluded):
        thin = links[..., m - 1, :, :]
        if len(excluded) == len(alphas):
            return thin
        mean = 0
        for n in sideways(m, *excluded)[::2]:
            side, middle = decorated(n, (*excluded, m)), decorated(m, (*excluded, n))
            mean = mean + sum(line([side, middle, side], (s, m, -s)) for s in (n, -n))
        alpha, mean = alphas[len(excluded)], mean / len(sideways(m, *excluded))
        if kind != "hex":
            return {"hyp": project, "nhyp": unitarize}[kind]((1 - alpha) * thin + alpha * mean)
        return expm(traceless(alpha * mean @ dagger(thin))) @ thin

    return np.stack([decorated(m, ()) for m in range(1, 5)], axis=4)


def path_sum(links, weights):
    """The link, the 3-, 5- and 7-staples and Lepage's paths, one path at a time."""

    def total(m):
        threes = [(n,) for n in sideways(m)]
        fives = [(*out, n) for out in threes for n in sideways(m, *out)]
        sevens = [(*out, n) for out in fives for n in sideways(m, *out)]
        kinds = [()], threes, fives, sevens, [2 * out for out in threes]
        return sum(
            weight * line(links, (*out, m, *(-n for n in out[::-1])))
            for weight, kind in zip(weights, kinds, strict=True)
            for out in kind
        )

    return np.stack([total(m) for m in range(1, 5)], axis=4)


def improved_links(links, action, u0=1.0, epsilon=0.0):
    """The fat links, and the long ones with their weight."""
    weights = np.array([5 / 8, 1 / 16, 1 / 64, 1 / 384, -1 / 16]) / u0 ** np.array([0, 2, 4, 6, 4])
    if action == "hisq":
        links = unitarize(path_sum(links, [1 / 8, 1 / 16, 1 / 64, 1 / 384, 0]))
        weights = [1 + epsilon / 8, 1 / 16, 1 / 64, 1 / 384, -1 / 8]
    long = np.stack([line(links, [m] * 3) for m in range(1, 5)], axis=4)
    return path_sum(links, weights), -(1 + epsilon) / (24 * u0**2) * long


def gauge_action(links, beta, c1=0.0):
    def total(paths):
        return sum((1 - trace(line(links, path)).real / links.shape[-1]).sum() for path in paths)

    plaquettes = total((m, n, -m, -n) for m, n in combinations(range(1, 5), 2))
    rectangles = total((m, m, n, -m, -m, -n) for m, n in permutations(range(1, 5), 2))
    return beta * ((1 - 8 * c1) * plaquettes + c1 * rectangles)


def shape_of(links):
    field = links[0] if isinstance(links, tuple) else links
    return field.shape[:4], field.shape[-1]


def dirac_matrix(links, mass, signs=(1, 1, 1, -1)):
    """`links` is a field, or a pair of fat and long links."""
    hops = list(zip(links, (1, 3), strict=True)) if isinstance(links, tuple) else [(links, 1)]
    size, colors = shape_of(links)
    matrix = np.zeros((*size, colors, *size, colors), complex)
    for (field, length), site, mu in product(hops, np.ndindex(size), range(4)):
        ahead, sign = site, (-1) ** sum(site[:mu])
        for _ in range(length):
            ahead = tuple((x + (nu == mu)) % size[nu] for nu, x in enumerate(ahead))
            sign *= signs[mu] if ahead[mu] == 0 else 1
        matrix[(*site, slice(None), *ahead)] += sign * field[site][mu] / 2
        matrix[(*ahead, slice(None), *site)] -= sign * dagger(field[site][mu]) / 2
    count = int(np.prod(size)) * colors
    return matrix.reshape(count, count) + mass * np.eye(count)


def even_entries(size, colors):
    return np.repeat(np.indices(size).sum(axis=0).ravel() % 2 == 0, colors)


def even_spectrum(links, mass, signs=(1, 1, 1, -1)):
    """Eigenvalues and eigenvectors of (D†D)_ee."""
    d = dirac_matrix(links, mass, signs)[:, even_entries(*shape_of(links))]
    return np.linalg.eigh(dagger(d) @ d)


def fermion_action(links, phi, mass, flavors, signs=(1, 1, 1, -1)):
    values, vectors = even_spectrum(links, mass, signs)
    amplitudes = dagger(vectors) @ phi.ravel()[even_entries(*shape_of(links))]
    return np.abs(amplitudes) ** 2 @ values ** (-flavors / 4)


def slope(function, step=1e-4):
    return (8 * (function(step) - function(-step)) - function(2 * step) + function(-2 * step)) / (
        12 * step
    )


def clover_charge(links):
    """−Σ ε_μνρσ tr F_μν F_ρσ / 32π², term by term."""

    def strength(m, n):
        leaves = [(m, n, -m, -n), (n, -m, -n, m), (-m, -n, m, n), (-n, m, n, -m)]
        return traceless(sum(line(links, leaf) for leaf in leaves)) / 4

    fields = {pair: strength(*pair) for pair in permutations(range(1, 5), 2)}
    total = sum(
        np.linalg.det(np.eye(4)[np.subtract(p, 1)])
        * trace(fields[p[:2]] @ fields[p[2:]]).real.sum()
        for p in permutations(range(1, 5))
    )
    return -total / (32 * np.pi**2)


def carried(w, links, mu, length):
    """Site matrices [x, y, z, t, channel, N, N], brought to n from n + length μ."""
    way = line(links, [(mu + 1) * int(np.sign(length))] * abs(length))[..., None, :, :]
    return way @ np.roll(w, -length, mu) @ dagger(way)


def plaquettes(links):
    planes = combinations(range(1, 5), 2)
    return np.stack([line(links, (m, n, -m, -n)) for m, n in planes], axis=4)


def lcnn_features(links, blocks, kernel=2, shifts="both"):
    def extended(w):
        return np.concatenate([w, dagger(w), np.eye(w.shape[-1]) + 0 * w[..., :1, :, :]], axis=4)

    w, signs = plaquettes(links), (-1, 1) if shifts == "both" else (1,)
    for block in blocks:
        far = [
            carried(w, links, m, s * d) for m in range(4) for s in signs for d in range(1, kernel)
        ]
        factors = extended(w), extended(np.concatenate([w, *far], axis=4))
        w = np.einsum("ijk,...jab,...kbc->...iac", block, *factors, optimize=True)
    return w


def lcnn(links, blocks, exponents, **shape):
    w = lcnn_features(links, blocks, **shape)
    return expm(traceless(np.einsum("mi,...iab->...mab", exponents, w))) @ links


def cask(links, reach, query, key, value, out):
    q, k, v = (stout(links, ["plaquette"], [weight]) for weight in (query, key, value))
    exponent = np.zeros_like(links)
    for m, s in product(range(1, 5), range(1, reach + 1)):
        for path in [(*[n] * s, m, *[-n] * s) for n in sideways(m)]:
            loops = (
                a[..., m - 1, :, :] @ dagger(line(b, path)) for a, b in [(q, k), (links, links)]
            )
            angle = np.pi * trace(np.subtract(*loops)).real / 4 / (links.shape[-1] + 0.01)
            exponent[..., m - 1, :, :] += np.tan(angle)[..., None, None] * line(v, path)
    return stout(expm(traceless(exponent @ dagger(v))) @ links, ["plaquette"], [out])


def reflect_x(links):
    mirrored = links[::-1].copy()
    mirrored[..., 0, :, :] = dagger(np.roll(mirrored[..., 0, :, :], -1, 0))
    return mirrored
