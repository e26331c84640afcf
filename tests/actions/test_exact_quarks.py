"""The two actions of SLMC against dense matrices and plain loops in NumPy."""

import formulas as f
import numpy as np
import pytest
import spin_formulas
from hypothesis import given, settings
from hypothesis import strategies as st
from setups import build

from slhmc_cli.actions.action import Point
from slhmc_cli.spec.determinant_cost import determinant_cost
from slhmc_cli.tools import verify

SIGNS = {1: "periodic", -1: "antiperiodic"}


def theory_of(size, colors, fermion, slmc=None, **tables):
    lattice = {"size": list(size), "colors": colors}
    tables = {"lattice": lattice, "fermion": fermion, "slmc": slmc or {}} | tables
    return build(without=["effective", "train"], **tables)[0]


def quark_action(links, fermion, **options):
    theory = theory_of(*f.shape_of(links), fermion, **options)
    point = Point(theory.lattice.pack(links))
    return theory.exact_target.value(point) - theory.gauge.value(point)


def log_det(matrix):
    return np.linalg.slogdet(matrix)[1]


@pytest.mark.parametrize("colors", [2, 3, 4])
@settings(max_examples=8)
@given(
    size=st.sampled_from([(2, 2, 2, 2), (4, 2, 2, 4), (2, 2, 2, 14)]).flatmap(st.permutations),
    signs=st.tuples(*[st.sampled_from([1, -1])] * 4),
    mass=st.sampled_from([1e-3, 0.3, 30.0]),
    flavors=st.sampled_from([0.5, 2, 4, 9]),
)
def test_staggered_determinants(colors, size, signs, mass, flavors):
    links = f.random_field(tuple(size), colors, roughness=1.0)
    fermion = {"mass": mass, "flavors": flavors, "boundary": [SIGNS[sign] for sign in signs]}
    expected = -flavors / 4 * log_det(f.dirac_matrix(links, mass, signs))
    assert quark_action(links, fermion) == pytest.approx(expected, rel=1e-11, abs=1e-8)


@pytest.mark.parametrize(("size", "colors"), [((2, 4, 2, 16), 2), ((6, 2, 4, 2), 3)])
@pytest.mark.parametrize(
    ("options", "by_species"),
    [
        ({"action": "asqtad", "u0": 0.8}, [{"u0": 0.8}] * 2),
        ({"action": "hisq", "naik_epsilon": [0, -0.2]}, [{}, {"epsilon": -0.2}]),
    ],
)
def test_improved_quarks_on_smeared_links(size, colors, options, by_species):
    fermion = options | {"mass": [0.05, 0.6], "flavors": [2, 1], "layers": [{"weights": [0.05]}]}
    smeared = f.stout(links := f.random_field(size, colors), ["plaquette"], [0.05])
    expected = -sum(
        count / 4 * log_det(f.dirac_matrix(f.improved_links(smeared, options["action"], **own), m))
        for own, m, count in zip(by_species, fermion["mass"], fermion["flavors"], strict=True)
    )
    assert quark_action(links, fermion) == pytest.approx(expected, rel=1e-11)


@pytest.mark.parametrize(("size", "colors"), [((2, 2, 2, 12), 2), ((4, 2, 2, 2), 3)])
@pytest.mark.parametrize("csw", [0.0, 1.2])
def test_wilson_determinants(size, colors, csw):
    """Without a clover term, the odd sites' constant factor is left out."""
    links, masses, flavors = f.random_field(size, colors), [-0.4, 0.3], [2, 1]
    constants = [(not csw) * 2 * colors * np.prod(size) * np.log(4 + m) for m in masses]
    expected = -sum(
        count * (log_det(spin_formulas.wilson(links, mass, csw)) - constant)
        for mass, count, constant in zip(masses, flavors, constants, strict=True)
    )
    fermion = {"action": "wilson", "mass": masses, "flavors": flavors, "csw": csw}
    assert quark_action(links, fermion) == pytest.approx(expected, rel=1e-11)


def test_threads_and_earlier_fields_change_no_determinant():
    fields = [f.random_field((4, 4, 4, 4), 2, seed) for seed in range(3)]
    alone = [quark_action(links, {"mass": 0.3}) for links in fields]
    theory = theory_of((4, 4, 4, 4), 2, {"mass": 0.3}, threads=2)
    memory = theory.lattice.new_links()
    for k in (0, 1, 0, 2, 2, 1, 0):
        np.copyto(memory, theory.lattice.pack(fields[k]))
        point = Point(memory)
        assert theory.exact_target.value(point) - theory.gauge.value(point) == alone[k]


@pytest.mark.parametrize(
    ("size", "colors", "action"),
    [((4, 4, 4, 32), 2, "staggered"), ((6,) * 4, 3, "hisq"), ((4, 4, 4, 12), 2, "wilson")],
)
def test_the_estimate_of_the_memory(size, colors, action):
    theory = theory_of(size, colors, {"action": action, "mass": 0.3})
    used = theory.exact_target.terms[1]._elimination._matrix.nbytes
    assert used == pytest.approx(determinant_cost(theory.spec).bytes, rel=0.3)


def total(links, name):
    """Σ Re tr / N over the lattice."""
    colors, size = links.shape[-1], links.shape[:4]
    if name == "square":
        return f.trace(f.line(links, [1, 1, 4, 4, -1, -1, -4, -4])).real.sum() / colors
    if name.startswith("polyakov"):
        lines = range(3) if name == "polyakov_space" else [3]
        traces = (f.trace(f.line(links, [mu + 1] * size[mu])).real.sum() / size[mu] for mu in lines)
        return sum(traces) / colors
    length = 4 if name == "plaquette" else 6
    return f.trace(f.loop_term(links, name)).real.sum() / length / colors


@pytest.mark.parametrize(("size", "colors"), [((4, 6, 4, 8), 2), ((6, 4, 4, 4), 3)])
@pytest.mark.parametrize(
    "names",
    [
        ["polyakov_time", "plaquette", "polyakov_space"],
        ["rectangle"],
        ["chair", "square", "rectangle", "polyakov_space"],
    ],
)
def test_loops_and_the_sweeps_that_keep_their_action(size, colors, names):
    weights, rng = [0.3, -0.2, 0.15, 0.4][: len(names)], np.random.default_rng(0)
    square = {"square": {"path": "x x t t -x -x -t -t", "symmetrize": False}}
    slmc, gauge = (
        {"loops": names, "weights": weights},
        {"beta": 2.3, "rectangle": -0.1 * (colors - 2)},
    )
    theory = theory_of(size, colors, {"mass": 0.3}, slmc, loops=square, gauge=gauge)
    model, field = theory.model_of("slmc"), f.random_field(size, colors)
    action, links = theory.effective(theory.spec.md, model), theory.lattice.pack(field)
    expected = f.gauge_action(field, *gauge.values())
    expected -= sum(
        weight * total(field, name) for weight, name in zip(weights, names, strict=True)
    )
    assert action.value(Point(links)) == pytest.approx(expected, rel=1e-12)
    assert verify.force_error(action, links, rng) < 1e-7
    assert verify.weight_error(action, model.couplings, links, rng) < 1e-7
    change, way_back = verify.overrelaxation_errors(model.sweeper(), action, links, rng)
    assert change < 1e-12 and way_back < 1e-9
    assert verify.overrelaxation_errors(theory.sweeper, action, links, rng)[0] > 1e-4
