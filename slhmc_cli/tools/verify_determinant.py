"""SLMC's determinant beside NumPy's, of the dense matrix."""

import numpy as np

from ..actions.action import Point
from ..assembly.theory import Theory
from ..backend.groups.group import Field

# Of real rows. Beyond this, the dense matrix would take too long.
_LARGEST = 3072


def determinant_error(theory: Theory, links: Field) -> float | None:
    """Relative to the quarks' action, or None on too large a lattice."""
    assert theory.fermions
    fermions, operator, point = theory.fermions, theory.fermions.operator, Point(links)
    source, image, expected = operator.new_vectors(), operator.new_vectors(), 0.0
    if source.size > _LARGEST:
        return None
    found = theory.exact_target.value(point) - theory.gauge.value(point)
    operator.load(fermions.smearing.plan(theory.lattice).forward(links))
    for number, (mass, power) in enumerate(
        zip(fermions.spec.mass, fermions.spec.powers, strict=True)
    ):
        operator.select(number)
        square = np.eye(source.size)
        for column in square:
            source.flat = column
            own = operator.apply_adjoint(operator.new_vectors(), operator.apply(image, source))
            column[:] = (own + operator.shift_mass(mass) ** 2 * source).ravel()
        # As a real matrix, it has the square of the determinant.
        expected += power * (operator.local_action() - np.linalg.slogdet(square)[1] / 2)
    return abs(found - expected) / max(abs(expected), 1.0)
