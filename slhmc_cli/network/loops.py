"""A loop gives each link its sum of staples C; the loops through the link are then C U†."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from ..backend import pointwise
from ..backend.groups.group import Field
from ..backend.kernels import staples
from ..backend.layout.lanes import Indices
from ..backend.layout.lattice import Lattice
from .paths import NAMED_PATHS, POLYAKOV_DIRECTIONS, Steps, parse_path, staples_of
from .weights import Weights

# A step's direction, its slot in the links and its slot in the gradient; see `staples.paths`.
SlottedStep = tuple[int, int, int]


def path_table(paths: Iterable[tuple[int, Sequence[SlottedStep]]]) -> Indices:
    rows = [[slot, len(steps), *np.ravel(steps)] for slot, steps in paths]
    return np.concatenate([[len(rows)], *rows]).astype(np.int64)


def plain_path_table(paths: Iterable[tuple[int, Steps]]) -> Indices:
    return path_table((slot, [(s, s & 3, s & 3) for s in steps]) for slot, steps in paths)


class Loop(ABC):
    # The number of links in a staple, if it is the same for all.
    degree: int | None = None

    def __init__(self, lattice: Lattice) -> None:
        self.lattice = lattice

    @abstractmethod
    def add_staples(self, out: Field, links: Field, weight: float) -> None:
        """out += weight · C."""

    @abstractmethod
    def add_pullback(self, out: Field, links: Field, gradient: Field, weight: float) -> None:
        """out += weight · (the gradient for the links, given the gradient for C)."""

    def set_staples(self, out: Field, links: Field, weight: float) -> None:
        pointwise.clear(self.lattice, out)
        self.add_staples(out, links, weight)

    def set_pullback(self, out: Field, links: Field, gradient: Field, weight: float) -> None:
        pointwise.clear(self.lattice, out)
        self.add_pullback(out, links, gradient, weight)


class Plaquette(Loop):
    degree = 3

    def add_staples(self, out: Field, links: Field, weight: float) -> None:
        staples.plaquette(self.lattice, out, links, weight, 1)

    def add_pullback(self, out: Field, links: Field, gradient: Field, weight: float) -> None:
        staples.plaquette_pullback(self.lattice, out, links, gradient, weight, 1)

    def set_staples(self, out: Field, links: Field, weight: float) -> None:
        staples.plaquette(self.lattice, out, links, weight, 0)

    def set_pullback(self, out: Field, links: Field, gradient: Field, weight: float) -> None:
        staples.plaquette_pullback(self.lattice, out, links, gradient, weight, 0)


class Rectangle(Loop):
    degree = 5

    def add_staples(self, out: Field, links: Field, weight: float) -> None:
        staples.rectangle(self.lattice, out, links, *self.lattice.scratch_pair(), weight)

    def add_pullback(self, out: Field, links: Field, gradient: Field, weight: float) -> None:
        work = self.lattice.scratch_pair(2)
        staples.rectangle_pullback(self.lattice, out, links, gradient, *work, weight)


class PathLoop(Loop):
    """Any closed path; with `symmetrize`, all its rotations and reflections."""

    def __init__(self, lattice: Lattice, path: str, symmetrize: bool = True) -> None:
        super().__init__(lattice)
        steps = parse_path(path)
        self._table = plain_path_table(staples_of(steps, symmetrize))
        self.degree = len(steps) - 1

    def add_staples(self, out: Field, links: Field, weight: float) -> None:
        staples.paths(self.lattice, out, links, self._table, weight)

    def add_pullback(self, out: Field, links: Field, gradient: Field, weight: float) -> None:
        staples.paths_pullback(self.lattice, out, links, gradient, self._table, weight)


class Polyakov(Loop):
    """N_μ times the loop P that winds the lattice. Its staple is −N_μ P†U, as TA(P) = −TA(P†)."""

    def __init__(self, lattice: Lattice, directions: Sequence[int]) -> None:
        super().__init__(lattice)
        lines = []
        for mu in directions:
            starts, distinct = lattice.layout.lines(mu)
            lines += [(mu, lattice.size[mu], distinct, start) for start in starts]
        self._table = np.append(len(lines), lines)
        if len(extents := {lattice.size[mu] for mu in directions}) == 1:
            self.degree = extents.pop() - 1

    def add_staples(self, out: Field, links: Field, weight: float) -> None:
        staples.polyakov(self.lattice, out, links, self._table, -weight)

    def add_pullback(self, out: Field, links: Field, gradient: Field, weight: float) -> None:
        staples.polyakov_pullback(self.lattice, out, links, gradient, self._table, -weight)


def make_loop(
    lattice: Lattice, name: str, custom: Mapping[str, tuple[str, bool]] | None = None
) -> Loop:
    if custom and name in custom:
        return PathLoop(lattice, *custom[name])
    if name in POLYAKOV_DIRECTIONS:
        return Polyakov(lattice, POLYAKOV_DIRECTIONS[name])
    own_kernel = {"plaquette": Plaquette, "rectangle": Rectangle}.get(name)
    return own_kernel(lattice) if own_kernel else PathLoop(lattice, NAMED_PATHS[name])


class LoopSum:
    """C = factor · Σ_k ρ_k C_k."""

    def __init__(self, loops: Sequence[Loop], weights: Weights) -> None:
        self._loops, self._weights = loops, weights

    def _scratch(self) -> Field:
        return self._weights.lattice.scratch("one loop")

    def set_staples(self, out: Field, links: Field, factor: float) -> None:
        weights = self._weights
        for row, loop in enumerate(self._loops):
            if weights.is_shared:
                write = loop.add_staples if row else loop.set_staples
                write(out, links, factor * weights.values.item(row))
            else:
                loop.set_staples(self._scratch(), links, factor)
                weights.multiply(row, out, self._scratch(), accumulate=row > 0)

    def add_pullback(
        self, out: Field, links: Field, gradient: Field, factor: float, train: bool
    ) -> None:
        weights = self._weights
        for row, loop in enumerate(self._loops):
            if train and weights.is_shared and loop.degree:
                # Euler's theorem, Re tr Ū†U = degree · Re tr C̄†C, saves computing C again.
                loop.set_pullback(self._scratch(), links, gradient, factor)
                weights.add_gradient(row, self._scratch(), links, 1 / loop.degree)
                weights.multiply(row, out, self._scratch(), accumulate=True)
                continue
            if weights.is_shared:
                loop.add_pullback(out, links, gradient, factor * weights.values.item(row))
            else:
                weights.multiply(row, self._scratch(), gradient)
                loop.add_pullback(out, links, self._scratch(), factor)
            if train:
                loop.set_staples(self._scratch(), links, factor)
                weights.add_gradient(row, gradient, self._scratch())
