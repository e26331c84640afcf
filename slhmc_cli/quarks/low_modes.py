"""The Hermitian Wilson operator H = γ5 D_W(−M5), and its eigenvalues nearest to zero.

Lanczos' method runs on a Chebyshev polynomial of H², from noise that is always the same. The
result therefore depends on the links alone. It may miss a mode, such as one of a degenerate pair,
so those who use it must still watch for eigenvalues below `Modes.gap`.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..backend.groups.group import Field
from ..backend.kernels.bases import chebyshev_filter
from ..backend.kernels.noise import draw_normal
from ..backend.kernels.spin_stencils import HermitianWilson
from .basis import Basis, length_of
from .linear import LinearOperator, Rounded
from .spinors import WilsonLinks, new_spinors
from .zolotarev import largest_eigenvalue

# Eigenvalues below the first are worth treating exactly. The filter damps those above the second.
_LOW, _DAMPED = 0.12, 0.6
_HALF_DEGREES = 6, 12, 24, 48
MOST_VECTORS = 48
_RESIDUAL = 3e-13
# How well the first eigenvector above the wanted ones must have converged.
_HASTY, _THOROUGH = 0.05, 1e-7


class WilsonHamiltonian(LinearOperator):
    stencil = HermitianWilson

    def __init__(self, links: WilsonLinks, height: float) -> None:
        self.lattice, self._links = links.lattice, links
        self.set_height(height)

    def set_height(self, height: float) -> None:
        self.fields = *self._links.fields, 4 - height
        self.spectrum = 0.0, largest_eigenvalue(height) ** 2

    def new_vectors(self, stack: int = 1) -> Field:
        return new_spinors(self.lattice, 2 * stack)

    def rounded(self, may_be_coarse: bool) -> Rounded:
        return Rounded(self.stencil, (*self._links.singles, self.fields[-1]))

    def describe(self, shift: float) -> str:
        return "for the overlap operator's sign function"

    def diagnosis(self) -> str:
        return ". On an exceptional configuration, H has eigenvalues near zero; see fermion.modes"


@dataclass(frozen=True)
class Modes:
    """Eigenvalues of H with their vectors, and where the rest of |H| is expected to begin."""

    values: Field
    vectors: Basis
    gap: float


class _Lanczos:
    def __init__(self, hamiltonian: WilsonHamiltonian) -> None:
        self._hamiltonian, self.lattice = hamiltonian, hamiltonian.lattice
        self.basis = Basis(self.lattice, MOST_VECTORS)
        self.field, *self._work = (hamiltonian.new_vectors() for _ in range(3))
        draw_normal(self.lattice, self.field, np.random.default_rng(0))

    def _filter(self, half_degree: int) -> None:
        hamiltonian, bounds = self._hamiltonian, (_DAMPED**2, self._hamiltonian.spectrum[1])
        fields = self.field, *self._work, *hamiltonian.fields
        chebyshev_filter(hamiltonian.stencil)(self.lattice, *fields, *bounds, half_degree)

    def _unfiltered(self, filtered: Field, half_degree: int) -> Field:
        """|H| from the polynomial's values."""
        low, high = _DAMPED**2, self._hamiltonian.spectrum[1]
        argument = np.cosh(np.arccosh(np.maximum(filtered, 1.0)) / (2 * half_degree))
        return np.sqrt(np.maximum((high + low - argument * (high - low)) / 2, 0.0))

    def run(self, half_degree: int, wanted: int, is_thorough: bool) -> tuple[Field, Field, bool]:
        """From `field`: estimates of |H| in order, their vectors, and whether all is settled."""
        matrix, self.basis.count = np.zeros((MOST_VECTORS, MOST_VECTORS)), 0
        length, slack = length_of(self.lattice, self.field), _THOROUGH if is_thorough else _HASTY
        for k in range(MOST_VECTORS):
            np.copyto(self.field, self.basis.append(self.field, 1 / length))
            self._filter(half_degree)
            matrix[k, : k + 1] = sum(self.basis.project_out(self.field) for _ in range(2)).real
            length = length_of(self.lattice, self.field)
            if not math.isfinite(length):
                return np.array([_DAMPED]), np.ones((1, 1)), True
            values, vectors = (part[..., ::-1] for part in np.linalg.eigh(matrix[: k + 1, : k + 1]))
            sizes, errors = self._unfiltered(values, half_degree), length * abs(vectors[-1])
            count = min(wanted, int((sizes < _LOW).sum()), k)
            is_exact = (errors[:count] < 1e-14 * values[:count]).all()
            is_settled = is_exact and errors[count] < slack * max(values[count], 2.0) and k > 1
            if (
                is_settled
                or (k > 5 and values[0] < 1 and not is_thorough)
                or length < 1e-12 * values[0]
            ):
                return sizes, vectors.T, True
        return sizes, vectors.T, False


def lowest_modes(hamiltonian: WilsonHamiltonian, wanted: int, is_thorough: bool = False) -> Modes:
    """At most so many, and only those that are both small and accurate."""
    lanczos, lattice = _Lanczos(hamiltonian), hamiltonian.lattice
    for half_degree in _HALF_DEGREES[is_thorough:]:
        sizes, combinations, is_settled = lanczos.run(half_degree, wanted, is_thorough)
        if is_settled:
            break
        lanczos.basis.combine(lanczos.field, combinations[: wanted + 1].sum(axis=0))
    count = min(wanted, int((sizes < _LOW).sum()), len(sizes) - 1)
    spanning, image, gap = Basis(lattice, max(count, 1)), hamiltonian.new_vectors(), sizes[count]
    for combination in combinations[:count]:
        spanning.append(lanczos.basis.combine(lanczos.field, combination))
    # H² barely tells λ from a nearby −λ, so H itself is diagonalised in that space.
    projected = [spanning.overlaps(hamiltonian.apply(image, spanning[k])) for k in range(count)]
    values, rotation = np.linalg.eigh(np.reshape(projected, (count, count)).T)
    vectors, kept = Basis(lattice, spanning.room), []
    for value, combination in zip(values, rotation.T, strict=True):
        vector = spanning.combine(lanczos.field, combination)
        hamiltonian.apply(image, vector)
        image -= value * vector
        if length_of(lattice, image) < _RESIDUAL:
            vectors.append(vector)
            kept.append(value)
        else:
            gap = min(gap, sizes[0])
    return Modes(np.array(kept), vectors, float(gap))
