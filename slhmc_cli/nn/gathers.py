"""Operations that have a kernel of their own, which sweeps the whole lattice."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import reduce

from ..backend.kernels.decorated import level_kernels, planes_of
from ..backend.kernels.routines import spread_means
from ..backend.layout.lanes import STEPS
from ..backend.layout.lattice import Lattice
from ..network.loops import closed_loop
from ..network.paths import Steps, staples_of
from .algebra import Input, alias, product, total, zero_like
from .derive import pull_back
from .graph import HERE, Node, Operation, Ref, added

# Called with the fields of the terms, and then with those of each group of arguments.
Sweep = Callable[..., object]


@dataclass(frozen=True)
class Gather(Operation):
    is_even = False

    def groups(self, args: Sequence[Ref]) -> list[Sequence[Ref]]:
        """The arguments that the kernel wants side by side."""
        return [args]

    def sweep(self, lattice: Lattice, node: Node) -> Sweep:
        raise NotImplementedError


@dataclass(frozen=True)
class Mean(Gather):
    """Of numbers over the lattice. It is its own transpose."""

    def results(self, args: Sequence[Ref]) -> list[bool]:
        return [False] * len(args)

    def tangent(self, node: Node, changes: Sequence[Ref]) -> list[Ref]:
        return node.graph.node(self, changes).refs

    pullback = tangent

    def sweep(self, lattice: Lattice, node: Node) -> Sweep:
        count = len(node.args)
        return lambda out, numbers: spread_means(lattice, out, numbers, count, lattice.volume)


def along(links: Sequence[Ref], steps: Steps) -> Ref:
    """The product along a path, whose step k is taken on `links[k]`."""
    factors, here = [], HERE
    for link, step in zip(links, steps, strict=True):
        there = added(here, tuple(STEPS[step].tolist()))
        factors.append(link.shifted(here) if step < 4 else link.dagger.shifted(there))
        here = there
    return reduce(product, factors)


@dataclass(frozen=True)
class _StapleSum(Gather):
    """Its tuned kernels give the terms and the first gradient. Further ones come from its paths."""

    def pullback(self, node: Node, gradients: Sequence[Ref]) -> list[Ref]:
        return node.graph.node(_Pullback(self, len(node.args)), [*node.args, *gradients]).refs

    def pullback_sweep(self, lattice: Lattice) -> Sweep:
        raise NotImplementedError


@dataclass(frozen=True)
class _Pullback(Gather):
    of: _StapleSum
    count: int

    def results(self, args: Sequence[Ref]) -> list[bool]:
        return [True] * self.count

    def groups(self, args: Sequence[Ref]) -> list[Sequence[Ref]]:
        return [args[: self.count], args[self.count :]]

    def expanded(self, args: Sequence[Ref]) -> list[Ref]:
        links = list(map(alias, args[: self.count]))
        return pull_back(self.of.expanded(links), args[self.count :], links)[0]

    def sweep(self, lattice: Lattice, node: Node) -> Sweep:
        return self.of.pullback_sweep(lattice)


@dataclass(frozen=True)
class Staples(_StapleSum):
    """Of a closed loop and all its rotations and reflections, for each of the four links."""

    loop: Steps
    spatial: bool = False

    def results(self, args: Sequence[Ref]) -> list[bool]:
        return [True] * 4

    # Staples are the gradient of a trace, so their Jacobian is symmetric.
    tangent = _StapleSum.pullback

    def expanded(self, args: Sequence[Ref]) -> list[Ref]:
        terms = [[zero_like(arg)] for arg in args]
        for mu, way in staples_of(self.loop, True, self.spatial):
            terms[mu].append(along([args[step & 3] for step in way], way))
        return list(map(total, terms))

    def sweep(self, lattice: Lattice, node: Node) -> Sweep:
        loop = closed_loop(lattice, self.loop, self.spatial)
        return lambda out, links: loop.set_staples(out, links, 1.0)

    def pullback_sweep(self, lattice: Lattice) -> Sweep:
        loop = closed_loop(lattice, self.loop, self.spatial)
        return lambda out, links, gradient: loop.set_pullback(out, links, gradient, 1.0)


@dataclass(frozen=True)
class DecoratedStaples(_StapleSum):
    """Of one level of HYP; see `kernels.decorated`. Links are counted as 4 · stack + μ."""

    depth: int

    def results(self, args: Sequence[Ref]) -> list[bool]:
        return [True] * (12 if self.depth else 4)

    def expanded(self, args: Sequence[Ref]) -> list[Ref]:
        staples: list[list[Ref]] = [[] for _ in self.results(args)]
        for mu, nu, reads, writes, across, _ in planes_of(self.depth):
            links = args[4 * across + nu], args[4 * reads + mu], args[4 * across + nu]
            staples[4 * writes + mu] += [along(links, (way, mu, way ^ 4)) for way in (nu, nu + 4)]
        return list(map(total, staples))

    def sweep(self, lattice: Lattice, node: Node) -> Sweep:
        return lambda *fields: level_kernels(self.depth)[0](lattice, *fields)

    def pullback_sweep(self, lattice: Lattice) -> Sweep:
        return lambda *fields: level_kernels(self.depth)[1](lattice, *fields)


def reaches_in_time(refs: Iterable[Ref], links: Node) -> bool:
    """Whether they depend on anything but the spatial links of their own time slice."""
    seen, pending = set(), list(refs)
    while pending:
        if (ref := pending.pop()) in seen:
            continue
        seen.add(ref)
        op = ref.node.op
        if ref.offset[3] or (
            isinstance(op, Input) and ref.term not in [r.term for r in links.refs[:3]]
        ):
            return True
        if isinstance(op, Gather) and not getattr(getattr(op, "of", op), "spatial", False):
            return True
        # Spatial staples are given all four links, and read three of them.
        pending += [
            a for k, a in enumerate(ref.node.operands) if k % 4 < 3 or not isinstance(op, Gather)
        ]
    return False
