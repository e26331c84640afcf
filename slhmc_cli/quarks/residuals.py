"""Generalised conjugate residuals on `batches`, for both levels of multigrid."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..backend.groups.group import Field
from ..backend.kernels.batches import add_multiples, group_dots
from ..backend.layout.lattice import Lattice
from ..backend.layout.tiling import Indices

# From a residual, sets a direction and its image under the operator.
Search = Callable[[Field, Field, Field], None]


class Space:
    """Real linear algebra on stacks of fields, with sums that no split or thread changes."""

    def __init__(self, lattice: Lattice, numbers: Indices, members: Indices) -> None:
        """The rows of a field come in groups, which have these `numbers` among all ranks'."""
        self.lattice, self._members = lattice, members
        self._order = np.argsort(np.concatenate(lattice.ranks.gather(numbers)))

    def dots(self, stack: Field, field: Field) -> Field:
        lattice, (groups, width) = self.lattice, self._members.shape
        sums, size = np.empty((groups, len(stack))), field.size // max(1, groups * width)
        arguments = stack, len(stack), field, size // lattice.lanes, self._members.ravel()
        group_dots(lattice, sums.ravel(), *arguments, groups, width)
        return self.total(sums)

    def total(self, sums: Any) -> Any:
        """Of what each of this rank's groups gives."""
        return np.concatenate(self.lattice.ranks.gather(sums))[self._order].sum(axis=0)

    def combine(self, out: Field, keep: float, stack: Field, weights: Field) -> None:
        """out = keep · out + Σ weight · field, over the first fields of the stack."""
        size = out.size // self.lattice.lanes
        add_multiples(self.lattice, out, keep, stack, weights, len(weights), size)


class Residuals:
    """Its memory is two fields, and two for each direction. When that is full, it starts again."""

    def __init__(self, space: Space, memory: Field) -> None:
        self._space, (self.solution, self.residual) = space, memory[:2]
        # The residual and the images lie in a row, so that one pass gives all their products.
        self._known, self._directions = np.split(memory[1:], [len(memory) // 2])

    def solve(
        self, search: Search, fall: float, most_steps: int, guess: Field | None = None
    ) -> int:
        """For the source in `residual`. Returns how many steps it has taken.

        A `guess` is for a `search` whose direction is what it is given.
        """
        space, known, residual = self._space, self._known, self.residual
        start = norm = space.dots(known[:1], residual).item()
        steps, room = 0, len(self._directions)
        self.solution.fill(0.0)
        if guess is not None:
            search(self.solution, known[1], guess)
            residual -= known[1]
            norm, steps = space.dots(known[:1], residual).item(), 1
        while norm > fall**2 * start and steps < most_steps:
            # The images are made orthogonal. `mixing` would do the same to the directions.
            mixing, squares, lengths, count = np.eye(room), np.ones(room), np.zeros(room), 0
            while norm > fall**2 * start and count < min(room, most_steps - steps):
                search(self._directions[count], image := known[count + 1], residual)
                if count:
                    shares = space.dots(known[1 : count + 1], image) / squares[:count]
                    space.combine(image, 1.0, known[1:], -shares)
                    mixing[:, count] -= (mixing[:, :count] * shares).sum(axis=1)
                squares[count] = space.dots(image[None], image).item() or 1.0
                lengths[count] = space.dots(known[:1], image).item() / squares[count]
                space.combine(residual, 1.0, image[None], -lengths[count : count + 1])
                norm, count = space.dots(known[:1], residual).item(), count + 1
            space.combine(self.solution, 1.0, self._directions, (mixing * lengths).sum(1)[:count])
            steps += count
        return steps
