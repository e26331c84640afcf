"""A loop gives each link its sum of staples C; the loops through the link are then C U†."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np

from ..backend import pointwise
from ..backend.groups.group import Field
from ..backend.kernels import staples, tracks
from ..backend.kernels.launch import Call, bound
from ..backend.layout.halo import Reach
from ..backend.layout.lanes import STEPS
from ..backend.layout.lattice import Lattice
from ..backend.layout.tiling import Indices
from ..backend.layout.winding import Lines
from .paths import NAMED_PATHS, POLYAKOV_DIRECTIONS, Steps, parse_path, staples_of
from .weights import Weights

# On a split lattice, paths that go further than this along an axis are carried instead of walked.
_DEEPEST_HALO = 3


def _reach(paths: Sequence[tuple[int, Steps]]) -> Reach | None:
    reads, depth = set(), 0
    for _, steps in paths:
        sites = np.cumsum([(0, 0, 0, 0), *STEPS[list(steps)]], axis=0)
        if np.abs(sites).max() > _DEEPEST_HALO:
            return None
        depth = max(depth, 1 + int(np.abs(sites[:-1]).sum(axis=1).max()))
        reads |= {(tuple(sites[k + (s > 3)].tolist()), s & 3) for k, s in enumerate(steps)}
    return Reach(frozenset(reads), depth)


def path_table(paths: Sequence[tuple[int, Steps]]) -> Indices:
    """As `tracks.walk` takes them."""
    rows = [[mu, len(steps), *steps] for mu, steps in paths]
    return np.concatenate([[len(rows)], *rows]).astype(np.int64)


class Paths:
    """Ways from a site n to n + μ, each given as μ and its steps."""

    def __init__(self, lattice: Lattice, paths: Sequence[tuple[int, Steps]]) -> None:
        self._lattice, self._table = lattice, path_table(paths)
        self._reach = _reach(paths) if lattice.halos else None

    def _run(
        self, walk: Callable[..., float], carry: Callable[..., float], weight: float, *fields: Field
    ) -> None:
        lattice = self._lattice
        if lattice.halos and not self._reach:
            with lattice.borrow(1, 1) as work:
                carry(lattice, *fields, *work, self._table, weight)
        else:
            walk(lattice, *fields, self._table, weight, reach=self._reach)

    def add(self, out: Field, links: Field, weight: float) -> None:
        """out += weight · (the products of the links along them)."""
        self._run(tracks.walk, tracks.carry, weight, out, links)

    def add_pullback(self, out: Field, links: Field, gradient: Field, weight: float) -> None:
        self._run(tracks.walk_pullback, tracks.carry_pullback, weight, out, links, gradient)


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

    def staples_call(self, out: Field, links: Field, weight: float, accumulate: bool) -> Call:
        """`add_staples` or `set_staples`, as a step of a plan."""
        return partial(self.add_staples if accumulate else self.set_staples, out, links, weight)

    def pullback_call(self, out: Field, links: Field, gradient: Field, weight: float) -> Call:
        return partial(self.add_pullback, out, links, gradient, weight)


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

    def staples_call(self, out: Field, links: Field, weight: float, accumulate: bool) -> Call:
        return bound(staples.plaquette, self.lattice, out, links, weight, accumulate)

    def pullback_call(self, out: Field, links: Field, gradient: Field, weight: float) -> Call:
        return bound(staples.plaquette_pullback, self.lattice, out, links, gradient, weight, 1)


class Rectangle(Loop):
    degree = 5

    def add_staples(self, out: Field, links: Field, weight: float) -> None:
        with self.lattice.borrow(1, 1) as work:
            staples.rectangle(self.lattice, out, links, *work, weight)

    def add_pullback(self, out: Field, links: Field, gradient: Field, weight: float) -> None:
        with self.lattice.borrow(2, 1) as work:
            staples.rectangle_pullback(self.lattice, out, links, gradient, *work, weight)


class PathLoop(Loop):
    """Any closed path; with `symmetrize`, all its rotations and reflections."""

    def __init__(
        self, lattice: Lattice, path: str | Steps, symmetrize: bool = True, spatial: bool = False
    ) -> None:
        super().__init__(lattice)
        steps = parse_path(path) if isinstance(path, str) else path
        self._paths = Paths(lattice, staples_of(steps, symmetrize, spatial))
        self.degree = len(steps) - 1

    def add_staples(self, out: Field, links: Field, weight: float) -> None:
        self._paths.add(out, links, weight)

    def add_pullback(self, out: Field, links: Field, gradient: Field, weight: float) -> None:
        self._paths.add_pullback(out, links, gradient, weight)


class SpatialPlaquette(PathLoop):
    """Measurements smear with it many times, so its staples have a kernel."""

    def add_staples(self, out: Field, links: Field, weight: float) -> None:
        staples.spatial_plaquette(self.lattice, out, links, weight, 1)

    def set_staples(self, out: Field, links: Field, weight: float) -> None:
        staples.spatial_plaquette(self.lattice, out, links, weight, 0)


class Polyakov(Loop):
    """N_μ times the loop P that winds the lattice. Its staple is −N_μ P†U, as TA(P) = −TA(P†)."""

    def __init__(self, lattice: Lattice, directions: Sequence[int]) -> None:
        super().__init__(lattice)
        # On a split lattice, the directions that are not cut then need no copies.
        groups = [[mu] for mu in directions] if lattice.halos else [directions]
        self._lines = [Lines(lattice, group) for group in groups]
        if len(extents := {lattice.size[mu] for mu in directions}) == 1:
            self.degree = extents.pop() - 1

    def _on_lines(self, kernel: Callable[..., float], weight: float, *fields: Field) -> None:
        for lines in self._lines:
            borrowed = [lines.borrow(field) for field in fields]
            kernel(self.lattice, *borrowed, lines.table, -weight)
            lines.give_back(fields[0], borrowed[0])

    def add_staples(self, out: Field, links: Field, weight: float) -> None:
        self._on_lines(tracks.polyakov, weight, out, links)

    def add_pullback(self, out: Field, links: Field, gradient: Field, weight: float) -> None:
        self._on_lines(tracks.polyakov_pullback, weight, out, links, gradient)

    def staples_call(self, out: Field, links: Field, weight: float, accumulate: bool) -> Call:
        if self.lattice.halos or not accumulate:
            return super().staples_call(out, links, weight, accumulate)
        return bound(tracks.polyakov, self.lattice, out, links, self._lines[0].table, -weight)

    def pullback_call(self, out: Field, links: Field, gradient: Field, weight: float) -> Call:
        if self.lattice.halos:
            return super().pullback_call(out, links, gradient, weight)
        table = self._lines[0].table
        return bound(tracks.polyakov_pullback, self.lattice, out, links, gradient, table, -weight)


def closed_loop(lattice: Lattice, steps: Steps, spatial: bool = False) -> Loop:
    """With all its rotations and reflections, or those within a time slice."""
    kernels = {parse_path(NAMED_PATHS[k.__name__.lower()]): k for k in (Plaquette, Rectangle)}
    if steps in kernels and not spatial:
        return kernels[steps](lattice)
    is_plaquette = kernels.get(steps) is Plaquette
    return (SpatialPlaquette if is_plaquette else PathLoop)(lattice, steps, spatial=spatial)


def make_loop(
    lattice: Lattice,
    name: str,
    custom: Mapping[str, tuple[str, bool]] | None = None,
    spatial: bool = False,
) -> Loop:
    if custom and name in custom:
        return PathLoop(lattice, *custom[name], spatial)
    if name in POLYAKOV_DIRECTIONS:
        return Polyakov(lattice, POLYAKOV_DIRECTIONS[name])
    return closed_loop(lattice, parse_path(NAMED_PATHS[name]), spatial)


class LoopSum:
    """C = factor · Σ_k ρ_k C_k."""

    def __init__(self, loops: Sequence[Loop], weights: Weights) -> None:
        self._loops, self._weights = loops, weights

    def _add_weighted(self, row: int, out: Field, links: Field, factor: float) -> None:
        with self._weights.lattice.borrow(1) as (own,):
            self._loops[row].set_staples(own, links, factor)
            self._weights.multiply(row, out, own, accumulate=row > 0)

    def staples_plan(self, out: Field, links: Field, factor: float) -> list[Call]:
        """out = C. Like the other plan, it holds for as long as the weights stay as they are."""
        weights = self._weights
        return [
            loop.staples_call(out, links, factor * weights.values.item(row), row > 0)
            if weights.is_shared
            else partial(self._add_weighted, row, out, links, factor)
            for row, loop in enumerate(self._loops)
        ]

    def _pull_back(
        self, row: int, out: Field, links: Field, gradient: Field, factor: float, train: bool
    ) -> None:
        weights, loop = self._weights, self._loops[row]
        with weights.lattice.borrow(1) as (own,):
            if weights.is_shared and loop.degree:
                # Euler's theorem, Re tr Ū†U = degree · Re tr C̄†C, saves computing C again.
                loop.set_pullback(own, links, gradient, factor)
                weights.add_gradient(row, own, links, 1 / loop.degree)
                weights.multiply(row, out, own, accumulate=True)
                return
            weights.multiply(row, own, gradient)
            loop.add_pullback(out, links, own, factor)
            if train:
                loop.set_staples(own, links, factor)
                weights.add_gradient(row, gradient, own)

    def pullback_plan(
        self, out: Field, links: Field, gradient: Field, factor: float, train: bool
    ) -> list[Call]:
        """out += the gradient for the links, given that for C."""
        weights = self._weights
        return [
            loop.pullback_call(out, links, gradient, factor * weights.values.item(row))
            if weights.is_shared and not train
            else partial(self._pull_back, row, out, links, gradient, factor, train)
            for row, loop in enumerate(self._loops)
        ]

    def set_staples(self, out: Field, links: Field, factor: float) -> None:
        for call in self.staples_plan(out, links, factor):
            call()

    def add_pullback(
        self, out: Field, links: Field, gradient: Field, factor: float, train: bool
    ) -> None:
        for call in self.pullback_plan(out, links, gradient, factor, train):
            call()
