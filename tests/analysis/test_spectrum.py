"""Decay constants, mixtures of operators, the potential and scales, from known states."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg
from toy_correlators import (
    MASS,
    SPINOR,
    STAGGERED,
    T,
    analyzed,
    chain,
    columns_of,
    cosh,
    noisy,
    pull,
)

from slhmc_cli.analysis.sommer import lattice_coulomb
from slhmc_cli.analysis.variational import ground_vector


@pytest.mark.parametrize("shape", ["", "_gaussian"])
def test_decay_constants(shape):
    """⟨0|P|π⟩ = z, ⟨0|A|π⟩ = f m, and a smeared source has another overlap."""
    generator, z, f, source = np.random.default_rng(0), 0.8, 0.15, 0.05 if shape else 0.8

    def rows(first, second, sign=1):
        exact = first * second / (2 * MASS) * (cosh(MASS, T, sign) + cosh(1.6, T, sign))
        return noisy(generator, exact, 300, noise=0.03, growth=0, size=np.abs(exact) + 1e-9)

    ends = {f"pion{shape}": rows(z, source)} | (
        {"pion_gaussian_smeared": rows(source, source)} if shape else {}
    )
    columns = columns_of(**ends, **{f"axial{shape}": rows(f * MASS, source, -1)})
    found = analyzed(columns, T, SPINOR)
    entry = found["observables"][f"pion{shape}_decay_constant"]
    assert abs(pull(entry, f)) < 3.5 and entry["error"] < 0.01 * f
    named = analyzed(columns, T, SPINOR, ranges={"pion": (8, 12)})["observables"]
    assert abs(pull(named[f"pion{shape}_decay_constant"], f)) < 3.5
    # Four tastes each add such a correlator, and f m² = (m₁ + m₂) z.
    ends = {name.replace("pion", "pion_1_2"): 4 * own for name, own in ends.items()}
    entry = analyzed(columns_of(**ends), T, STAGGERED)["observables"][
        f"pion_1_2{shape}_decay_constant"
    ]
    assert abs(pull(entry, 0.4 * z / MASS**2)) < 3.5 and entry["error"] < 0.01 * entry["value"]


@given(st.integers(0, 10**6))
def test_the_eigenvalue_problem_against_scipy(seed):
    overlaps = np.random.default_rng(seed).normal(size=(4, 6)) * [[1], [1e-3], [1e3], [1]]
    early, late = (overlaps * np.exp(-t * np.arange(1, 7) / 2) @ overlaps.T for t in (1, 2))
    largest = linalg.eigh(late, early)[0][-1]
    vector = ground_vector(early, late)
    assert (vector @ early @ vector, vector @ late @ vector) == pytest.approx(
        (1, largest), rel=1e-6
    )
    twice = np.ix_([0, 1, 2, 3, 3], [0, 1, 2, 3, 3])
    vector = ground_vector(early[twice], late[twice])
    assert vector @ late[twice] @ vector == pytest.approx(largest, rel=1e-6)


def test_two_sources_and_sinks_cancel_an_excited_state():
    generator, overlaps = np.random.default_rng(0), np.array([[1, 2], [0.1, -0.05]])
    ends = {
        "rho": (0, 0),
        "rho_smeared": (0, 1),
        "rho_gaussian": (1, 0),
        "rho_gaussian_smeared": (1, 1),
    }
    states = np.array([cosh(MASS, T), cosh(0.9, T)])
    rows = {
        n: noisy(generator, overlaps[i] * overlaps[j] @ states, 200, noise=0.01)
        for n, (i, j) in ends.items()
    }
    found = analyzed(columns_of(**rows), T, SPINOR, ranges={"rho": (1, 12)})["observables"]
    assert abs(found["rho_variational_mass"]["value"] - MASS) < 0.001 and found["rho_mass"][
        "doubts"
    ] == ["bad_fit"]


def test_the_coulomb_potential_of_the_lattice():
    """Watson's integral, the equation at the origin, and the limit far away."""
    assert lattice_coulomb((0, 0, 0)) == pytest.approx(4 * np.pi * 0.2527310098587, rel=1e-7)
    assert lattice_coulomb((1, 0, 0)) == pytest.approx(lattice_coulomb((0, 0, 0)) - 4 * np.pi / 6)
    assert lattice_coulomb((20, 10, 10)) == pytest.approx(600**-0.5, rel=1e-3)


def potential_columns(generator, count, common=0.0):
    """V = 0.6 + 0.15 r − 0.3 [1/r], seen by two operators. `common` scales σ on each field."""
    vectors = (
        [(k, 0, 0) for k in range(1, 7)]
        + [(k, k, 0) for k in range(1, 5)]
        + [(k,) * 3 for k in (1, 2, 3)]
    )
    times, overlaps, columns = np.arange(1, 7), {5: (0.9, 0.4), 15: (0.95, 0.1)}, {}
    for vector in vectors:
        distance = np.linalg.norm(vector)
        energy = 0.6 + 0.15 * distance - 0.3 * lattice_coulomb(vector)
        noise = 2e-4 * generator.normal(size=(count, 6))
        for i, j in [(5, 5), (5, 15), (15, 15)]:
            exact = np.multiply(overlaps[i], overlaps[j]) @ np.exp(
                -np.outer([energy, energy + 1], times)
            )
            rows = exact * (1 - np.outer(common, 0.15 * distance * times)) + noise * (
                1 + 0.1 * generator.normal(size=noise.shape)
            )
            name = "potential_{}x{}x{}".format(*vector)
            columns |= {f"{name}_{i}_{j}_t{t}": own for t, own in zip(times, rows.T, strict=True)}
    return columns


def test_r0_and_the_string_tension():
    found = analyzed(potential_columns(np.random.default_rng(0), 200), T)["observables"]
    assert (
        abs(pull(found["potential_2x2x0"], 0.6 + 0.15 * 8**0.5 - 0.3 * lattice_coulomb((2, 2, 0))))
        < 3.5
    )
    for name, truth in {
        "r0": 3,
        "string_tension": 0.15,
        "sqrt_string_tension_times_r0": 1.35**0.5,
    }.items():
        assert abs(pull(found[name], truth)) < 3.5 and found[name]["error"] < 0.01 * truth, name
    assert not [name for name in found if name.endswith("_t1")]


def test_a_mass_in_units_of_a_scale_has_their_correlation():
    """One noise moves the mass up and both lengths down, so the products are nearly exact."""
    generator = np.random.default_rng(0)
    common = 0.1 * generator.normal(size=400)
    rows = noisy(generator, cosh(MASS, T), 400, noise=0.02, growth=0)
    rows += np.outer(common, cosh(MASS * 1.0005, T) - cosh(MASS * 0.9995, T)) / 2e-3
    columns = columns_of(pion=np.where(np.arange(400)[:, None] % 2, rows, np.nan))
    columns |= {f"energy_t{t}": 0.3 / (2 * t) * (1 + common) for t in (1, 1.5, 2.5, 3)}
    columns |= {name: np.where(np.arange(400) % 2, own, np.nan) for name, own in columns.items()}
    found = analyzed(columns | potential_columns(generator, 400, common), T)["observables"]
    mass, product = found["pion_mass"], found["pion_mass_times_sqrt_t0"]
    assert product["value"] == pytest.approx(mass["value"] * found["t0"]["value"] ** 0.5)
    assert product["error"] / product["value"] < 0.6 * mass["error"] / mass["value"]
    assert found["pion_mass_times_r0"]["value"] == pytest.approx(
        mass["value"] * found["r0"]["value"]
    )


def test_glueballs_from_operators_with_a_vacuum_value():
    generator, extent, count = np.random.default_rng(0), 8, 4000

    def state(energy):
        spectrum = np.fft.fft(cosh(energy, extent) / (1 + np.exp(-energy * extent))).real
        return np.fft.ifft(np.fft.fft(chain(generator, (count, extent), 1.0)) * spectrum**0.5).real

    ground, excited, third = map(state, (0.9, 2.0, 3.0))
    operators = {
        "scalar_plaquette_2": 50 + ground + excited,
        "scalar_chair_2": 9 + ground - excited / 2 + third,
    }
    operators |= {"scalar_term1": 3 + third}
    operators |= {f"tensor{k}_plaquette_2": state(1.4) for k in (1, 2)}
    found = analyzed(columns_of(**{f"glueball_{k}": v for k, v in operators.items()}), extent)
    for name, truth in {"scalar": 0.9, "tensor": 1.4}.items():
        entry = found["observables"][f"glueball_{name}_mass"]
        assert abs(pull(entry, truth)) < 3.5 and entry["error"] < 0.05 * truth and entry["reliable"]
    masses = found["correlators"]["glueball_scalar"]["first_masses"]
    assert abs(pull(masses["all"], 0.9)) < 3.5 and abs(pull(masses["term1"], 3.0)) < 3.5
    assert masses["gain"]["value"] == pytest.approx(
        masses["loops"]["value"] - masses["all"]["value"]
    )
    assert masses["gain"]["value"] > 10 * masses["gain"]["error"]
