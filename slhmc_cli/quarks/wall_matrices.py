"""What a wall does along its fifth dimension; `wall` defines the symbols.

Matrices are [chirality, row, column], with γ5 = +1 first.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ..backend.groups.group import Field
from ..errors import SolveError

_LARGEST_CONDITION = 1e12


def ends(slices: int, plus: int, minus: int) -> Field:
    """From [even site, odd site] of a 4D field to these slices, for each parity."""
    matrices = np.zeros((2, 2, slices, 2))
    for parity in range(2):
        matrices[parity, 0, plus, parity] = matrices[parity, 1, minus, parity] = 1.0
    return matrices


def transposed(matrices: Field) -> Field:
    return np.ascontiguousarray(matrices.swapaxes(-1, -2))


@dataclass(frozen=True)
class WallMatrices:
    """`u` is A times the solution. Those to and from 4D fields have one more index, the parity."""

    t: Field
    t_adjoint: Field
    # c F, and the rest of (1 − c D_W) F.
    c_source: Field
    source: Field
    # E† A⁻¹, A⁻¹, S A⁻¹ and F.
    surface: Field
    inverse: Field
    shifted: Field
    f: Field
    # T as `mix_column` takes it, and if c = 0, T⁻¹ in that form and as matrices.
    table: Field
    inverse_table: Field | None
    t_inverse: Field | None


def _table(alpha: Field, beta: Field, ratio: Field) -> Field:
    """From [chirality, step], with δ = ratio · β."""
    cycle, following = np.roll(np.eye(alpha.shape[1]), 1, axis=0), np.roll(beta, -1, axis=1)
    forms = np.array([[alpha, beta, ratio * beta], [alpha, following, ratio * following]])
    forms[1] = forms[1, ..., ::-1]
    closing = np.linalg.inv(np.eye(len(cycle)) - forms[:, 2, ..., None] * cycle)[:, None, :, -1]
    return np.moveaxis(np.concatenate([forms, closing], axis=1), 1, -1).ravel()


def _tables(b: Field, c: Field, height: float, mass: float) -> tuple[Field, Field | None]:
    b, c = (np.array([values, values[::-1]]) for values in (b, c))
    own, side, hop = (4 - height) * b + 1, (4 - height) * c - 1, np.ones_like(b)
    hop[:, 0] = -mass
    beta = (b + c) * hop / (own * np.roll(own, 1, axis=1))
    table = _table(b / own, beta, -side * own / (b + c))
    return table, None if c.any() else _table(own / b, -hop / np.roll(b, 1, axis=1), 0 * b)


@lru_cache(maxsize=16)
def wall_matrices(
    b: tuple[float, ...], c: tuple[float, ...], height: float, mass: float
) -> WallMatrices:
    slices = len(b)
    down = np.eye(slices, k=-1)
    down[0, -1] = -mass
    shift, unit, column = np.array([down, down.T]), np.eye(slices), np.array(c)[:, None]
    hopping = np.diag(b) + column * shift
    local = (4 - height) * hopping + unit - shift
    divisors = np.abs([np.add(b, c), (4 - height) * np.array(b) + 1])
    if not max(np.linalg.cond(local).max(), 1 / max(divisors.min(), 1e-99)) < _LARGEST_CONDITION:
        raise SolveError(f"the wall is singular with b = {b}, c = {c} and height {height:g}")
    inverse, f = np.linalg.inv(local), ends(slices, 0, -1)
    table, inverse_table = _tables(np.array(b), np.array(c), height, mass)
    return WallMatrices(
        t=hopping @ inverse,
        t_adjoint=transposed(hopping @ inverse),
        c_source=column * f,
        source=(1 - (4 - height) * column) * f,
        surface=transposed(ends(slices, -1, 0)) @ inverse,
        inverse=inverse,
        shifted=shift @ inverse,
        f=f,
        table=table,
        inverse_table=inverse_table,
        t_inverse=None if any(c) else local / np.array(b),
    )
