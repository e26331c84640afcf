import formulas as f
import numpy as np
import pytest
from setups import build

from slhmc_cli.assembly.samplers import hybrid_monte_carlo
from slhmc_cli.errors import RunError

SIZE = (4, 2, 2, 4)


@pytest.mark.parametrize("tolerance", [1e-2, 1e-5, 1e-10, 1e-13])
@pytest.mark.parametrize("shifts", [[0.01], [0.0004, 0.02, 1.0, 300.0]])
@pytest.mark.parametrize(
    ("size", "colors"), [((4, 4, 4, 4), 2), ((6, 2, 4, 2), 3), ((2, 2, 2, 2), 3)]
)
def test_solves_reach_their_tolerance(size, colors, shifts, tolerance):
    theory, _ = build(lattice={"size": list(size), "colors": colors})
    solver, source = theory.fermions.solver, theory.lattice.new_vectors()
    solver.operator.load(theory.lattice.pack(f.random_field(size, colors)))
    source[:] = np.random.default_rng(0).normal(size=source.shape) * 1e30
    for shift, x in zip(shifts, solver.solve(source, np.array(shifts), tolerance), strict=True):
        residual = source - shift * x - solver.adjoint_image(solver.image(x))
        assert np.linalg.norm(residual) < 1.02 * tolerance * np.linalg.norm(source)


def test_a_solve_that_does_not_converge_is_an_error():
    theory, _ = build("md.max_iterations=3")
    with pytest.raises(RunError, match=r"did not converge at mass 0\.4.*md\.max_iterations"):
        hybrid_monte_carlo(theory, theory.spec.md).propose(
            theory.lattice.pack(f.random_field(SIZE, 2)), np.random.default_rng(0)
        )


def test_a_solve_that_stalls_is_an_error():
    theory, _ = build("fermion.mass=1e-6", fermion={"boundary": ["periodic"] * 4})
    solver, source = theory.fermions.solver, theory.lattice.new_vectors()
    # A pure gauge has exact zero modes, which makes the condition number 1e13.
    pure_gauge = f.gauge_transform(
        f.random_field(SIZE, 2, 0, 0), f.random_field(SIZE, 2, 1, 3)[..., 0, :, :]
    )
    solver.operator.load(theory.lattice.pack(pure_gauge))
    source[:] = np.random.default_rng(0).normal(size=source.shape)
    with pytest.raises(RunError, match="stalled"):
        solver.solve_tightly(source, np.array([1e-12]))
