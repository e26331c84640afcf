"""Random networks, each of which is written twice: with `nn`, and in plain NumPy.

Both have a state of links u, three site matrices s and three numbers x. NumPy's channels are on
axis 4. A step changes one of those, with the weights w [3, 3] and the direction m.
"""

import formulas as f
import numpy as np

from slhmc_cli import nn


def _wide(x):
    return x[..., None, None]


def _any_exp(m):
    term = total = np.eye(m.shape[-1]) + 0 * m
    for k in range(1, 60):
        total = total + (term := term @ m / k)
    return total


def _turned(u, exponent):
    return f.expm(f.traceless(exponent)) @ u


def _stripes(x, y, z, t):
    return np.array([(x + y + z + t) % 2, t == 1, 0.3 * x + 0 * t])


def _numpy_stripes(u):
    return np.moveaxis(_stripes(*np.indices(u.shape[:4])), 0, -1)


def _plaquette_sum(u):
    return nn.trace(nn.plaquettes(u))


def _lines(u, steps):
    return f.line(u, steps)[..., None, :, :]


FOUR = [0, 1, 2, 0]
# The part that a step changes, and its two forms as functions of u, s, x, w and m.
STEPS = {
    "product": (
        "s",
        lambda u, s, x, w, m: s @ s[::-1].dagger,
        lambda u, s, x, w, m: s @ f.dagger(s[..., ::-1, :, :]),
    ),
    "mix": (
        "s",
        lambda u, s, x, w, m: nn.mix(w, s.dagger),
        lambda u, s, x, w, m: np.einsum("ik,...kab->...iab", w, f.dagger(s)),
    ),
    "mix by numbers": (
        "s",
        lambda u, s, x, w, m: nn.mix(nn.tanh(w) * x, s) - 0.5 * s,
        lambda u, s, x, w, m: np.einsum("ik,...k,...kab->...iab", np.tanh(w), x, s) - 0.5 * s,
    ),
    "transport": (
        "s",
        lambda u, s, x, w, m: (
            nn.transport(s, u[m]) - nn.transport(s, nn.path(u, [(3 - m, -2)])) / 2
        ),
        lambda u, s, x, w, m: f.carried(s, u, m, 1) - f.carried(s, u, 3 - m, -2) / 2,
    ),
    "path": (
        "s",
        lambda u, s, x, w, m: nn.path(u, "x t t y -x -t -y -t") @ s + w[0] * nn.identity(u),
        lambda u, s, x, w, m: (
            _lines(u, (1, 4, 4, 2, -1, -4, -2, -4)) @ s + _wide(w[0]) * np.eye(u.shape[-1])
        ),
    ),
    "polyakov": (
        "s",
        lambda u, s, x, w, m: s @ nn.polyakov(u, m),
        lambda u, s, x, w, m: s @ _lines(u, [m + 1] * u.shape[m]),
    ),
    "gate": (
        "s",
        lambda u, s, x, w, m: nn.sigmoid(x) * s,
        lambda u, s, x, w, m: _wide(1 / (1 + np.exp(-x))) * s,
    ),
    "mask": (
        "s",
        lambda u, s, x, w, m: s - nn.mask(u, _stripes) * s.dagger / 2,
        lambda u, s, x, w, m: s - _wide(_numpy_stripes(u)) * f.dagger(s) / 2,
    ),
    "any exp": (
        "s",
        lambda u, s, x, w, m: nn.exp(0.7 * s) / 2,
        lambda u, s, x, w, m: _any_exp(0.7 * s) / 2,
    ),
    "unitarize": (
        "s",
        lambda u, s, x, w, m: nn.unitarize(nn.identity(u) + s / 9),
        lambda u, s, x, w, m: f.unitarize(np.eye(u.shape[-1]) + s / 9),
    ),
    "traces": (
        "x",
        lambda u, s, x, w, m: x / 2 + (nn.trace(s) - nn.imaginary_trace(s @ s)) / u.colors,
        lambda u, s, x, w, m: x / 2 + (f.trace(s).real - f.trace(s @ s).imag) / u.shape[-1],
    ),
    "inner product": (
        "x",
        lambda u, s, x, w, m: nn.sin(x + nn.inner_product(s, s[m % 3]) / 3),
        lambda u, s, x, w, m: np.sin(x + f.trace(f.dagger(s) @ s[..., [m % 3], :, :]).real / 3),
    ),
    "dense": (
        "x",
        lambda u, s, x, w, m: nn.silu(nn.mix(w.transpose(), x) + w[1]),
        lambda u, s, x, w, m: (x @ w + w[1]) / (1 + np.exp(-x @ w - w[1])),
    ),
    "functions": (
        "x",
        lambda u, s, x, w, m: (
            nn.log(2 + nn.cos(x)) * nn.sqrt(1 + x**2) / nn.exp(x / 3) - nn.tan(nn.tanh(x))
        ),
        lambda u, s, x, w, m: (
            np.log(2 + np.cos(x)) * np.sqrt(1 + x**2) / np.exp(x / 3) - np.tan(np.tanh(x))
        ),
    ),
    "neighbours and means": (
        "x",
        lambda u, s, x, w, m: nn.shift(x, m, -1) * nn.mean(x)[::-1] + nn.shift(x, 3, 3) / 2,
        lambda u, s, x, w, m: np.roll(x, 1, m) * x.mean((0, 1, 2, 3))[::-1] + np.roll(x, -3, 3) / 2,
    ),
    "rotate": (
        "u",
        lambda u, s, x, w, m: nn.exp(nn.ta(s[FOUR] * x[FOUR])) @ u,
        lambda u, s, x, w, m: _turned(u, (s * _wide(x))[..., FOUR, :, :]),
    ),
    "stout": (
        "u",
        lambda u, s, x, w, m: nn.exp(w[0, 0] / 5 * nn.ta(nn.staples(u) @ u.dagger)) @ u,
        lambda u, s, x, w, m: f.stout(u, ["plaquette"], [w[0, 0] / 5]),
    ),
    "long loops": (
        "u",
        lambda u, s, x, w, m: (
            nn.exp(
                nn.ta((nn.staples(u, "rectangle") + nn.staples(u, "polyakov_space")) @ u.dagger)
                / 50
            )
            @ u
        ),
        lambda u, s, x, w, m: f.stout(u, ["rectangle", "polyakov_space"], [0.02, 0.02]),
    ),
    "project": (
        "u",
        lambda u, s, x, w, m: nn.project(u + s[FOUR] @ u / 9 + nn.staples(u) / 20),
        lambda u, s, x, w, m: f.project(
            u + s[..., FOUR, :, :] @ u / 9 + f.staples(u, "plaquette") / 20
        ),
    ),
    "force": (
        "u",
        lambda u, s, x, w, m: (
            nn.exp(nn.ta(nn.gradient(_plaquette_sum, u) @ u.dagger) * w[2, 2] / 5) @ u
        ),
        lambda u, s, x, w, m: f.stout(u, ["plaquette"], [w[2, 2] / 5]),
    ),
    "change": (
        "x",
        lambda u, s, x, w, m: nn.derivative(lambda a: nn.trace(a @ a), s, s.dagger) / 9,
        lambda u, s, x, w, m: 2 * f.trace(s @ f.dagger(s)).real / 9,
    ),
}


def _run(steps, form, state, weights):
    for k, (name, direction) in enumerate(steps):
        state[STEPS[name][0]] = STEPS[name][form](*state.values(), weights(f"w{k}"), direction)
    return state


def with_nn(steps, part):
    """`steps` are names and directions. The result has something of all three parts."""

    def function(u, weights):
        s = nn.plaquettes(u)[[0, 3, 5]]
        start = {"u": u, "s": s, "x": nn.trace(s) / u.colors}
        u, s, x = _run(steps, 1, start, lambda name: weights(name, 3, 3, spread=0.5)).values()
        loops = s + nn.plaquettes(u)[:3] * x
        return {"u": loops[FOUR] @ u, "s": loops, "x": nn.trace(loops) + x}[part]

    return function


def with_numpy(steps, part, u, weights):
    s = f.plaquettes(u)[..., [0, 3, 5], :, :]
    start = {"u": u, "s": s, "x": f.trace(s).real / u.shape[-1]}
    u, s, x = _run(steps, 2, start, weights.__getitem__).values()
    loops = s + f.plaquettes(u)[..., :3, :, :] * _wide(x)
    return {"u": loops[..., FOUR, :, :] @ u, "s": loops, "x": f.trace(loops).real + x}[part]
