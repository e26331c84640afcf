import formulas as f
import numpy as np
import pytest
from setups import build, measured
from spin_formulas import fluxes

from slhmc_cli.assembly.meters import Meters
from slhmc_cli.backend.layout.lattice import Lattice
from slhmc_cli.observables.flow import along_flow, clover
from slhmc_cli.observables.gluonic import WilsonLoopMeter
from slhmc_cli.observables.meter import Apparatus


@pytest.mark.parametrize("colors", [2, 3])
def test_a_row_of_measurements_against_dense_algebra(colors):
    size, count = (4, 2, 2, 6), 400
    fermion = {"mass": [0.2, 0.5], "flavors": [2, 1], "layers": [{"weights": [0.1]}]}
    measure = {"condensate": {"vectors": 3}, "polyakov": {"every": 2}}
    theory, _ = build(
        lattice={"size": list(size), "colors": colors},
        fermion=fermion,
        effective={},
        measure=measure,
    )
    field, meters = (
        f.random_field(size, colors),
        Meters(theory, np.random.default_rng(0)),
    )
    rows = np.array([meters.row(theory.lattice.pack(field), n) for n in range(count)], float)
    found = dict(zip(meters.columns, rows.T, strict=True))

    assert found["plaquette"] == pytest.approx(1 - f.gauge_action(field, 1) / (6 * 96))
    loop = f.trace(f.line(field, [4] * 6)).mean()
    assert found["polyakov_re"][::2] + 1j * found["polyakov_im"][::2] == pytest.approx(loop)
    assert np.isnan(found["polyakov_abs"][1::2]).all()
    smeared = f.stout(field, ["plaquette"], [0.1])
    light, heavy = (
        np.trace(np.linalg.inv(f.dirac_matrix(smeared, m))).real / 96 for m in (0.2, 0.5)
    )
    total = light / 2 + heavy / 4
    for suffix, exact in {
        "_1": light / 2,
        "_2": heavy / 4,
        "": total,
        "_squared": total**2,
    }.items():
        values = found[f"chiral_condensate{suffix}"]
        assert values.mean() == pytest.approx(exact, abs=4 * values.std() / count**0.5)
        assert values.std() / count**0.5 < 0.01 * exact


def test_clover_of_a_constant_abelian_field():
    """One unit of flux in xy and in zt, along σ3, has charge 2 in the continuum."""
    extent = 8
    x, angle = np.indices((extent,) * 4), 2 * np.pi / extent**2
    phases = np.zeros((*x.shape[1:], 4))
    for mu, nu in [(0, 1), (2, 3)]:
        phases[..., nu] = angle * x[mu]
        phases[..., mu] = -angle * extent * x[nu] * (x[mu] == extent - 1)
    lattice = Lattice((extent,) * 4, 2)
    result = clover(lattice, lattice.pack(f.expm(1j * phases[..., None, None] * np.diag([1, -1]))))
    assert result.charge == pytest.approx(2 * (np.sin(angle) / angle) ** 2, rel=1e-12)
    assert [result.temporal_energy, result.spatial_energy] == pytest.approx(
        [2 * np.sin(angle) ** 2] * 2
    )


@pytest.mark.parametrize(
    ("action", "weights"), [("wilson", [1, 0]), ("symanzik", [5 / 3, -1 / 12])]
)
def test_measurements_follow_the_flow(action, weights):
    size = (4, 2, 4, 2)
    field, lattice = f.random_field(size, 3), Lattice(size, 3)
    results = along_flow(lattice, lattice.pack(field), action, [0, 0.1, 0.22], 0.05)
    for result, (time, steps) in zip(results, [(0, 0), (0.1, 2), (0.12, 3)], strict=True):
        field = f.flow(field, ["plaquette", "rectangle"], weights, time, steps)
        assert vars(result) == pytest.approx(vars(clover(lattice, lattice.pack(field))))


@pytest.mark.parametrize("colors", [2, 3])
def test_wilson_loops(colors):
    size = (4, 6, 4, 4)
    lattice, links = Lattice(size, colors), f.random_field(size, colors, roughness=0.3)
    meter = WilsonLoopMeter(Apparatus(lattice, np.random.default_rng(0)), (3, 4))
    found = dict(zip(meter.columns, meter(lattice.pack(links)), strict=True))
    assert len(found) == 12
    for r, t in [(1, 1), (3, 1), (1, 4), (2, 3)]:
        loops = [f.line(links, [m] * r + [4] * t + [-m] * r + [-4] * t) for m in (1, 2, 3)]
        assert found[f"wilson_loop_{r}x{t}"] == pytest.approx(
            f.trace(np.array(loops)).real.mean() / colors
        )


@pytest.mark.parametrize("parity", [0, 1])
def test_the_propagator_itself_from_either_parity(parity):
    size, (theory, _) = (4, 2, 2, 4), build()
    field, solver = f.random_field(size, 2), theory.fermions.solver
    solver.operator.load(theory.lattice.pack(field))
    source = np.random.default_rng(0).normal(size=(*size, 2, 2)) @ [1, 1j]
    source[np.indices(size).sum(axis=0) % 2 != parity] = 0
    expected = np.linalg.solve(f.dirac_matrix(field, 0.2), source.ravel()).reshape(source.shape)

    def packed(vectors, side):
        return solver.operator.pack(vectors[tuple(theory.lattice.coordinates[:, side::2])])

    for side, (factor, part) in enumerate(solver.propagator(0.2, packed(source, parity), parity)):
        assert factor * part == pytest.approx(packed(expected, side), abs=1e-9)


def test_several_sources_are_averaged():
    links = f.random_field((4, 2, 2, 4), 2, roughness=0)
    one, three = (measured(links, {"pion": {"sources": n}}, mass=0.3)["pion"] for n in (1, 3))
    assert three == pytest.approx(one, abs=1e-12) and one[0] > 0.1


def test_the_temporal_energy_is_that_of_the_planes_with_time():
    lattice = Lattice((4, 4, 4, 4), 2)
    result = clover(lattice, lattice.pack(fluxes(lattice.size, 0, 1)))
    expected = 2 * np.sin(2 * np.pi / 16) ** 2, 0
    assert (result.temporal_energy, result.spatial_energy) == pytest.approx(expected)
