"""Every channel, source and sink against dense matrices on small rough fields."""

from itertools import product

import formulas as f
import hadron_formulas as h
import numpy as np
import pytest
import spin_formulas as s
from scipy.linalg import hadamard
from setups import measured

from slhmc_cli.observables import hadron_sources, hadrons

SOURCE, MASSES = (1, 0, 1, 3), (0.3, 0.6)
SMEARING = {"width": 1.5, "level": 2, "layers": [{"weights": [0.1]}]}
EVERYTHING = {"shapes": ["point", "gaussian"], "sinks": ["local", "smeared"], **SMEARING}
ANTIPERIODIC_X = ["antiperiodic", "periodic", "periodic", "antiperiodic"]


def dense(action, links, mass, signs):
    if action == "staggered":
        return np.linalg.inv(f.dirac_matrix(links, mass, signs))
    if action == "wilson":
        return np.linalg.inv(s.wilson(links, mass, 0.8, signs))
    matrix = s.overlap(links, mass) if action == "overlap" else s.moebius(links, mass, 4)
    return s.chiral_propagator(matrix, mass)


def ends(propagator, links, smearing, shape, sink):
    """[x, y, z, t, spin, colour, spin, colour] from the source."""
    size, colors = f.shape_of(links)
    g = propagator.reshape(
        -1,
        len(propagator) // len(smearing),
        colors,
        *size,
        len(propagator) // len(smearing),
        colors,
    )
    matrix = smearing.reshape(-1, colors, *size, colors)
    if shape == "gaussian":
        g = g.reshape(*g.shape[:3], -1, *g.shape[-2:])
        g = np.einsum("piaqjb,qbc->piajc", g, matrix[(..., *SOURCE, slice(None))], optimize=True)
    else:
        g = g[(..., *SOURCE, slice(None), slice(None))]
    if sink == "smeared":
        g = np.einsum(
            "paqb,qibjc->piajc", matrix.reshape(len(g), colors, -1, colors), g, optimize=True
        )
    return g.reshape(*size, *g.shape[1:])


@pytest.mark.parametrize(
    ("action", "colors", "size", "options"),
    [
        ("staggered", 2, (4, 4, 2, 4), {"boundary": ANTIPERIODIC_X}),
        ("staggered", 3, (4, 4, 2, 6), {}),
        ("wilson", 2, (4, 2, 2, 4), {"csw": 0.8, "boundary": ANTIPERIODIC_X}),
        ("wilson", 3, (4, 2, 2, 4), {"csw": 0.8}),
        ("domain_wall", 3, (2, 2, 2, 4), {"slices": 4}),
        ("overlap", 2, (2, 2, 2, 4), {}),
    ],
)
def test_all_channels_against_dense_contractions(action, colors, size, options):
    links, has_spin = f.random_field(size, colors), action != "staggered"
    signs = (-1 if "boundary" in options else 1), 1, 1, -1
    channels = [*h.MESONS, *["nucleon"] * (colors == 3)]
    momenta = {"": [(0, 0, 0)]} | (
        {"_p100": [(1, 0, 0), (0, 1, 0)][: size[1] // 2]} if size[0] > 2 else {}
    )
    keys = {
        "channels": channels,
        "source": list(SOURCE),
        "momenta": [list(p[0]) for p in momenta.values()],
    }
    found = measured(
        links, {"hadrons": keys | EVERYTHING}, action=action, mass=list(MASSES), **options
    )
    smearing = h.gaussian(h.spatial_stout(links, 0.1, 2), 1.5, 1 if has_spin else 2, signs)
    propagators, expected = [dense(action, links, mass, signs) for mass in MASSES], {}
    for shape, sink in product(EVERYTHING["shapes"], EVERYTHING["sinks"]):
        g = [ends(own, links, smearing, shape, sink) for own in propagators]
        for channel, (tag, (i, j)) in product(
            channels + ["axial"] * (has_spin and sink == "local"),
            {"_1": (0, 0), "_2": (1, 1), "_1_2": (0, 1)}.items(),
        ):
            if channel == "nucleon" and i != j:
                continue
            if not has_spin:
                density = h.staggered_density(
                    *(g[k][..., 0, :, 0, :] for k in (i, j)), channel, SOURCE
                )
            else:
                density = (
                    h.nucleon_density(g[i])
                    if channel == "nucleon"
                    else h.meson_density(g[i], g[j], channel)
                )
            name = (
                f"{channel}{tag}{'_gaussian' * (shape != 'point')}{'_smeared' * (sink != 'local')}"
            )
            for suffix, images in list(momenta.items())[: 1 if channel == "axial" else 2]:
                boundary = -1 if channel == "nucleon" else 1
                expected[name + suffix] = h.over_slices(density, SOURCE, images, boundary)
    correlators = {name for name, values in found.items() if isinstance(values, list)}
    assert {name for name in correlators if "midpoint" not in name} == expected.keys()
    for name, values in expected.items():
        assert found[name] == pytest.approx(values, rel=1e-6, abs=1e-9 * np.abs(values).max()), name


def test_the_nucleon_of_a_projector_is_36():
    g = np.einsum("ij,ab->iajb", (np.eye(4) + h.T) / 2, np.eye(3))
    assert h.nucleon_density(g) == pytest.approx(36)


@pytest.mark.parametrize("action", ["staggered", "wilson"])
@pytest.mark.parametrize("boundary", ["periodic", "antiperiodic"])
def test_moving_the_field_with_the_source_changes_nothing(action, boundary):
    """Or else the mean over random sources would mix correlators of different signs."""
    links, keys = f.random_field((4, 2, 2, 4), 3), {"channels": [*h.MESONS, "nucleon"]}
    quarks = {"action": action, "mass": 0.4, "boundary": ["periodic"] * 3 + [boundary]}
    first = measured(links, {"hadrons": keys | {"source": [0, 0, 0, 0]}}, **quarks)
    for source in [(1, 0, 0, 3), (0, 1, 0, 2), (3, 0, 1, 1), (0, 0, 1, 0)]:
        moved = np.roll(links, source, (0, 1, 2, 3))
        found = measured(moved, {"hadrons": keys | {"source": list(source)}}, **quarks)
        for channel in keys["channels"]:
            assert found[channel] == pytest.approx(first[channel], rel=1e-7), (channel, source)


@pytest.mark.parametrize("action", ["staggered", "wilson"])
def test_noise_gives_the_mean_over_the_points_of_its_slice(action, monkeypatch):
    links, quarks = f.random_field((4, 2, 2, 4), 2), {"action": action, "mass": 0.2}
    keys, spacing = {"channels": ["pion", "rho", "a0"]}, 2 if action == "staggered" else 1
    sites = [
        [*np.multiply(site, spacing).tolist(), 1]
        for site in np.ndindex(*(np.array([4, 2, 2]) // spacing))
    ]
    points = [measured(links, {"hadrons": keys | {"source": site}}, **quarks) for site in sites]
    monkeypatch.setattr(hadrons, "random_even_site", lambda size, generator: (0, 0, 0, 1))
    # Over the rows of a Hadamard matrix, the cross terms of the noise cancel exactly.
    rows, draws = iter(hadamard(32)), hadron_sources.draw_normal

    def orthogonal_signs(lattice, field, generator):
        draws(lattice, field, generator)
        signs = np.repeat(next(rows).reshape(16, 2), 2, axis=1)
        return lattice.to_lanes(np.repeat(signs, 4, axis=0)) * np.abs(field)

    monkeypatch.setattr(hadron_sources, "draw_normal", orthogonal_signs)
    found = measured(links, {"hadrons": keys | {"shapes": "noise", "sources": 32}}, **quarks)
    for channel in keys["channels"] + ["axial"] * (action == "wilson"):
        exact = np.mean([own[channel] for own in points], axis=0)
        assert found[f"{channel}_noise"] == pytest.approx(exact, rel=1e-7)


def test_a_pion_that_is_asked_for_twice_has_one_set_of_columns():
    links, source = f.random_field((2, 2, 2, 4), 2), {"source": [0, 0, 0, 0]}
    quarks = {"action": "domain_wall", "mass": 0.3, "slices": 4}
    both = measured(links, {"pion": source, "hadrons": source}, **quarks)
    alone = measured(links, {"hadrons": source}, **quarks)
    assert len(both["pion"]) == 4 and both.keys() == alone.keys()
    for name in ("pion", "midpoint", "rho"):
        assert both[name] == pytest.approx(alone[name], rel=1e-12)


@pytest.mark.parametrize(
    ("channels", "kept"),
    [(["pion", "a0"], 1), (["axial_pion"], 2), (["rho"], 4), (["nucleon"], 12)],
)
def test_only_the_columns_that_a_contraction_needs_are_kept(channels, kept, monkeypatch):
    asked, new = [], hadrons.Columns.new
    monkeypatch.setattr(hadrons.Columns, "new", lambda own, *n: asked.extend(n) or new(own, *n))
    measured(
        f.random_field((2, 2, 2, 2), 3),
        {"hadrons": {"channels": channels}},
        action="wilson",
        mass=1,
    )
    assert asked == [1, kept]


def test_a_nucleon_that_underflows_is_left_empty_before_the_pion():
    links = f.random_field((2, 2, 2, 96), 3, roughness=0.1)
    found = measured(links, {"hadrons": {"source": [0, 0, 0, 0]}}, mass=100)
    assert None not in found["pion"] and found["nucleon"][48] is None
    assert all(found["nucleon"][:30])
