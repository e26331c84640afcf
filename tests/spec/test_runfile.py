import codecs
import contextlib
import tomllib

import pytest
from hypothesis import given
from hypothesis import strategies as st
from setups import ROOT, document

from slhmc_cli.errors import InputError
from slhmc_cli.spec.presets import presets
from slhmc_cli.spec.runfile import format_run, parse_run, read_run
from slhmc_cli.spec.values import to_plain
from slhmc_cli.workflow.scan import find_work

CLEAN = (ROOT / "runs/quick.toml").read_text() + "# Größe café\n"


@pytest.mark.parametrize("name", presets())
def test_shipped_files_resolve_to_a_fixed_point(name):
    found = find_work(presets()[name])
    spec = (found.run_of(found.points[0]) if name == "transition" else found).spec
    assert parse_run(tomllib.loads(format_run(spec))) == spec


@given(st.floats(0, 1e6), st.floats(-1e6, 1e6), st.integers(0, 2**63 - 1))
def test_numbers_round_trip_exactly(beta, weight, seed):
    spec = parse_run(
        document(f"gauge.beta={beta!r}", f"effective.layers.2.weights=[{weight!r}]", f"seed={seed}")
    )
    again = parse_run(tomllib.loads(format_run(spec)))
    assert (again.gauge.beta, again.effective.layers[1].weights, again.seed) == (
        beta,
        (weight,),
        seed,
    )


def test_an_empty_effective_table_and_an_emptied_list_survive():
    spec = parse_run(document("md.hasenbusch=0.8", "produce.hmc.hasenbusch=[]", effective={}))
    again = parse_run(tomllib.loads(format_run(spec)))
    assert again == spec
    assert again.md_for("hmc").hasenbusch == ()


@pytest.mark.parametrize(
    "data",
    [
        codecs.BOM_UTF8 + CLEAN.encode(),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.encode("cp1252"),
        CLEAN.replace("\n", "\r\n").encode(),
        CLEAN.replace('"omelyan"', '"Omelyan"').replace("[md]", "[MD]\nlength = 1").encode(),
        CLEAN.replace("6000", "6e3")
        .replace("flavors", "flavours")
        .replace("colors", "colours")
        .encode(),
    ],
    ids=["bom", "utf-16", "utf-16 unmarked", "cp1252", "crlf", "case", "spelling"],
)
def test_files_as_people_save_them(tmp_path, data):
    (tmp_path / "run.toml").write_bytes(data)
    assert read_run(tmp_path / "run.toml") == read_run(ROOT / "runs/quick.toml")


@pytest.mark.parametrize(
    ("assignment", "message"),
    [
        ("md.step=3", r"unknown key md\.step; did you mean md\.steps\?"),
        ("md.mass=3", r"another table, fermion\.mass or effective\.mass"),
        ("md.integrator=leapfrg", r"md\.integrator .* did you mean 'leapfrog'"),
        ("md.steps=2.5", r"md\.steps must be a whole number"),
        ("md.steps=true", r"md\.steps must be a whole number"),
        ("gauge.beta=nan", r"gauge\.beta must be a finite number"),
        ("fermion.mass=-0.1", r"fermion\.mass must be"),
        ("fermion.mass=[0.1, 0.2]", r"fermion\.flavors must be a list of 2"),
        ("lattice.size=[4, 4, 4, 5]", r"lattice\.size must be even"),
        ("lattice.size=[4, 4, 4]", r"lattice\.size must be a list of 4"),
        ("lattice.colors=9", "from 2 to 8"),
        ("lattice={size=[4,4,4,4], colors=2, colours=3}", "given twice"),
        ("lattice={size=[4,4,4,4]}", r"lattice\.colors is missing"),
        ("effective.layers.1.loops=['plaquete']", r"layers\.1\.loops .* did you mean 'plaquette'"),
        ("effective.layers.1.weights=[0.1]", r"layers\.1\.weights must be a list of 3"),
        ("effective.layers.2.weights=[[1, 2]]", "sharing = 'shared' takes 1"),
        ("effective.layers.2.type=ape", r"layers\.2\.loops does not apply"),
        ("effective.layers.0.type=ape", "entries count from 1 to 2"),
        ("effective.layers=[" + "{}," * 65 + "]", "0 to 64"),
        ("effective.extra_masses=0.2", r"heavier than effective\.mass"),
        ("fermion.layers=[{type='hyp'}]", "weights is missing"),
        ("loops.hook=x y -x", r"loops\.hook: .* ends at \(x, y, z, t\) = \(0, 1, 0, 0\)"),
        ("loops.plaquette=x y -x -y", "built-in"),
        ("md.hasenbusch=0.1", r"heavier than fermion\.mass"),
        ("produce.streams=5000", "from 1 to 4,096"),
        ("train.rate=0.1", r"train\.rate applies only"),
        ("format=2", "newer slhmc"),
        ("steps", "KEY=VALUE"),
    ],
)
def test_mistakes_name_the_key(assignment, message):
    with pytest.raises(InputError, match=message):
        parse_run(document(assignment))


def test_bad_toml_names_the_line(tmp_path):
    (tmp_path / "run.toml").write_text("seed = 1\n[gauge]\nbeta = 2,7\n")
    with pytest.raises(InputError, match="line 3"):
        read_run(tmp_path / "run.toml")


def test_defaults_follow_the_recipe():
    paper, default = (
        parse_run(document(train=train)).train
        for train in [{"loss": "action", "optimizer": "sgd"}, {}]
    )
    assert (paper.scale, paper.rate) == (False, 1e-7)
    assert (default.loss, default.optimizer, default.scale) == ("difference", "lm", True)
    assert parse_run(document("lattice.size=[16, 16, 16, 16]", train={})).train.optimizer == "adam"
    assert parse_run(document(without=["effective", "train"])).produce.algorithms == ("hmc",)


def leaves(table):
    for key, value in table.items() if isinstance(table, dict) else enumerate(table):
        yield table, key
        if isinstance(value, dict | list):
            yield from leaves(value)


scalars = st.booleans() | st.integers() | st.floats() | st.text(max_size=8)
values = st.recursive(
    scalars,
    lambda inner: (
        st.lists(inner, max_size=4) | st.dictionaries(st.text(max_size=4), inner, max_size=2)
    ),
)


@given(st.lists(st.tuples(st.integers(0, 10**6), values), min_size=10, max_size=10))
def test_any_value_at_any_key_is_refused_or_round_trips(changes):
    for position, value in changes:
        plain = to_plain(parse_run(document()))
        slots = list(leaves(plain))
        container, key = slots[position % len(slots)]
        container[key] = value
        with contextlib.suppress(InputError):
            spec = parse_run(plain)
            assert parse_run(tomllib.loads(format_run(spec))) == spec


@pytest.mark.parametrize(
    ("assignment", "advice"),
    [
        ("measure.torelon={}", "the keys there are plaquette, polyakov"),
        ("measure.plaqette={}", "did you mean measure.plaquette"),
        ("md.tol=1e-8", "did you mean md.tolerance"),
        ("md.integrator=verlet", "not 'verlet'$"),
    ],
)
def test_only_a_near_word_is_offered(assignment, advice):
    with pytest.raises(InputError, match=advice):
        parse_run(document(assignment))
