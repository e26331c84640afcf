"""The index n₋ − n₊ of the overlap operator, from a count of its zero modes.

On spinors of one chirality χ, D(0)† D(0) is A = (1 + χ ε)/2 projected onto that chirality.
Conjugate gradient on A never changes the part of a field that lies in the kernel, and removes the
rest. Noise thus turns into a new zero mode for as long as there is one.
"""

import math

from ..backend.groups.group import Field
from ..backend.kernels.noise import draw_normal
from ..errors import SolveError
from ..quarks.basis import Basis, length_of
from ..quarks.overlap import Overlap
from ..quarks.spinors import by_chirality
from .meter import Apparatus, QuarkMeter

# A mode counts as zero if |A ψ| falls below this. Modes above it come in pairs, and cancel.
_ZERO = 1e-9
# Noise of unit variance has less than this of a given mode with a probability of its square.
_NOTHING = 1e-5
_MOST_STEPS = 20_000


class IndexMeter(QuarkMeter):
    columns = ("index",)

    def __init__(self, apparatus: Apparatus) -> None:
        super().__init__(apparatus)
        overlap = self._quarks.solver
        assert isinstance(overlap, Overlap)
        self._overlap, self._lattice, self._poll = overlap, apparatus.lattice, apparatus.poll

    def _times(self, out: Field, source: Field, side: int) -> Field:
        self._poll()
        self._overlap.apply(out, source, 0.0, _ZERO / 100)
        by_chirality(out)[:, 1 - side] = 0.0
        return out

    def _keep_kernel(self, field: Field, side: int) -> float:
        """In place, on a field scaled to length one. Returns the length that is left."""
        overlap = self._overlap
        field /= length_of(self._lattice, field)
        residual = self._times(overlap.new_vectors(), field, side)
        direction, image = overlap.new_vectors(), overlap.new_vectors()
        norm = math.inf
        for _ in range(_MOST_STEPS):
            before, norm = norm, overlap.dot(residual, residual)
            if not norm > _ZERO**2:
                return length_of(self._lattice, field)
            direction *= norm / before
            direction += residual
            step = norm / overlap.dot(direction, self._times(image, direction, side))
            field -= step * direction
            residual -= step * image
        raise SolveError("the count of the overlap operator's zero modes did not converge")

    def _zero_modes(self, side: int) -> int:
        modes, field = Basis(self._lattice, 1), self._overlap.new_vectors()
        while True:
            draw_normal(self._lattice, field, self._generator)
            by_chirality(field)[:, 1 - side] = 0.0
            size = length_of(self._lattice, field)
            # What is left of a small eigenvalue's mode goes in the next pass, unlike a zero mode.
            for passes in range(_MOST_STEPS):
                modes.project_out(field)
                size *= (share := self._keep_kernel(field, side))
                if not size > _NOTHING:
                    return modes.count
                if passes and share > 0.99:
                    break
            modes.project_out(field)
            modes.append(field, 1 / length_of(self._lattice, field))

    def __call__(self, links: Field) -> list[float]:
        next(self._quarks.each_on(links))
        return [float(self._zero_modes(1) - self._zero_modes(0))]
