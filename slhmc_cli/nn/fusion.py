"""From a graph to stages. A stage is one sweep, in which a site does all that it can on its own.

Stages of site-local work have even numbers, and the kernels of `gathers` run at the odd ones
between. Reading a neighbour needs a new stage. Sums are fused with the products that they add up.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from .algebra import Bilinear, Inner, Input, Product, Sum
from .gathers import Gather
from .graph import HERE, Node, Operation, Ref, Term, ancestors

# A sum of this many neighbours gets a stage of its own, so that their memory is free for the next.
_MANY_NEIGHBOURS = 6


class Monomial(NamedTuple):
    """`form` names a formula of `routines.term`."""

    coefficient: float
    form: str
    args: tuple[Ref, ...]

    @classmethod
    def of(cls, ref: Ref) -> "Monomial":
        return cls(1.0, "matrix" if ref.is_matrix else "number", (ref,))

    def times(self, factor: float, is_daggered: bool) -> "Monomial":
        args = tuple(arg.dagger for arg in self.args) if is_daggered else self.args
        is_reversed = is_daggered and self.form == "product"
        return Monomial(self.coefficient * factor, self.form, args[::-1] if is_reversed else args)


@dataclass(frozen=True)
class Polynomial(Operation):
    """The coefficient and the form of each monomial. Their arguments follow each other."""

    terms: tuple[tuple[float, str], ...]

    def results(self, args: Sequence[Ref]) -> list[bool]:
        return [self.terms[0][1] in ("matrix", "product", "scaled")]

    def monomials(self, args: Sequence[Ref]) -> Iterable[Monomial]:
        rest = iter(args)
        for coefficient, form in self.terms:
            count = 1 if form in ("matrix", "number") else 2
            yield Monomial(coefficient, form, tuple(next(rest) for _ in range(count)))


@dataclass(frozen=True)
class Store(Operation):
    """Copies of its arguments, side by side in memory. A plan's outputs each have a number."""

    is_even = False
    output: int | None = None

    def results(self, args: Sequence[Ref]) -> list[bool]:
        return [arg.is_matrix for arg in args]


def is_in_memory(node: Node) -> bool:
    return isinstance(node.op, Input | Gather | Store)


def _form(op: Bilinear, args: Sequence[Ref]) -> str:
    if isinstance(op, Product | Inner):
        return "product" if isinstance(op, Product) else "inner"
    return "scaled" if args[1].is_matrix else "times"


class Fusion:
    """It rewrites the graph piece by piece. `stages` has the new nodes."""

    def __init__(self, results: Sequence[Ref], sums: Sequence[Node]) -> None:
        """Of all that will be asked for."""
        nodes = ancestors([*(ref.node for ref in results), *sums])
        self._uses = Counter(arg.term for node in nodes for arg in node.args)
        self._uses.update(ref.term for ref in results)
        self._fused: dict[Node, Node] = {}
        self._refs: dict[Term, Ref] = {}
        # Sums and products that have not been given a node, since another sum may take them in.
        self._open: dict[Term, list[Monomial]] = {}
        self._seen: set[Node] = set()
        self._crowded: set[Node] = set()
        self.stages: dict[Node, int] = {}

    def begin_at(self, nodes: Iterable[Node], stage: int) -> None:
        """These inputs and weights are not there before that stage."""
        for node in nodes:
            self.stages[node] = stage - is_in_memory(node)

    def ready(self, ref: Ref) -> int:
        """The first site-local stage that can read it."""
        stage = self.stages[ref.node]
        if stage % 2:
            return stage + 1
        return stage + 2 * (ref.offset != HERE or ref.node in self._crowded)

    def _add(self, op: Operation, args: Sequence[Ref], graph_of: Node) -> Node:
        node = graph_of.graph.node(op, args)
        if isinstance(op, Gather):
            stage = max(self.stages[arg.node] + 1 | 1 for arg in args)
        else:
            stage = max(map(self.ready, args), default=-1 if isinstance(op, Input) else 0)
        self.stages.setdefault(node, stage)
        return node

    def _is_lazy(self, monomial: Monomial) -> bool:
        """Whether it can be had in any stage, without keeping anything for it."""
        nodes = [arg.node for arg in monomial.args]
        return all(n.is_uniform or (isinstance(n.op, Input) and not n.epoch) for n in nodes)

    def _polynomial(self, monomials: Sequence[Monomial]) -> Ref:
        first = monomials[0]
        if len(monomials) == 1 and first == Monomial.of(first.args[0]):
            return first.args[0]
        args = [arg for monomial in monomials for arg in monomial.args]
        node = self._add(Polynomial(tuple(m[:2] for m in monomials)), args, args[0].node)
        neighbours = [m for m in monomials if len(m.args) == 1 and m.args[0].offset != HERE]
        if sum(not is_in_memory(m.args[0].node) for m in neighbours) >= _MANY_NEIGHBOURS:
            self._crowded.add(node)
        return node.refs[0]

    def _summed(self, monomials: Sequence[Monomial]) -> Ref:
        """Each stage adds what it can, so that one partial sum is kept in place of its parts."""
        by_stage, lazy = defaultdict(list), []
        for monomial in monomials:
            if self._is_lazy(monomial):
                lazy.append(monomial)
            else:
                by_stage[max(map(self.ready, monomial.args))].append(monomial)
        pending: list[Monomial] = []
        for stage in sorted(by_stage):
            if len(pending) > 1 or (pending and len(pending[0].args) > 1):
                pending = [Monomial.of(self._polynomial(pending))]
            pending += by_stage[stage]
        return self._polynomial(pending + lazy)

    def _ref(self, ref: Ref) -> Ref:
        if ref.term in self._open:
            self._refs[ref.term] = self._summed(self._open.pop(ref.term))
        return self._refs[ref.term].seen_as(ref)

    def _monomials(self, ref: Ref, factor: float) -> list[Monomial]:
        if ref.term in self._open and self._uses[ref.term] == 1 and ref.offset == HERE:
            return [m.times(factor, ref.is_daggered) for m in self._open.pop(ref.term)]
        return [Monomial.of(self._ref(ref)).times(factor, False)]

    def _side_by_side(self, refs: Sequence[Ref]) -> Sequence[Ref]:
        node = refs[0].node
        return (
            refs
            if is_in_memory(node) and refs == node.refs
            else self._add(Store(), refs, node).refs
        )

    def _fuse(self, node: Node) -> None:
        op = node.op
        if isinstance(op, Sum):
            pairs = zip(node.args, op.coefficients, strict=True)
            self._open[node.refs[0].term] = [m for pair in pairs for m in self._monomials(*pair)]
            return
        args = list(map(self._ref, node.args))
        if isinstance(op, Bilinear):
            self._open[node.refs[0].term] = [Monomial(1.0, _form(op, args), tuple(args))]
            return
        if isinstance(op, Gather):
            args = [ref for group in op.groups(args) for ref in self._side_by_side(list(group))]
        fused = self._fused[node] = self._add(op, args, node)
        self._refs |= {old.term: new for old, new in zip(node.refs, fused.refs, strict=True)}

    def _include(self, nodes: Iterable[Node]) -> None:
        for node in ancestors(nodes):
            if node not in self._seen:
                self._seen.add(node)
                self._fuse(node)

    def refs(self, refs: Sequence[Ref]) -> list[Ref]:
        self._include(ref.node for ref in refs)
        return list(map(self._ref, refs))

    def sums(self, nodes: Sequence[Node]) -> list[Node]:
        self._include(nodes)
        return [self._fused[node] for node in nodes]

    def output(self, number: int, refs: Sequence[Ref], stage: int = 0) -> Node:
        """Of refs that have been fused. It is written in that stage at the earliest."""
        node = self._add(Store(number), refs, refs[0].node)
        self.stages[node] = max(self.stages[node], stage)
        return node

    @property
    def last_stage(self) -> int:
        """The last site-local one so far."""
        return max(stage + stage % 2 for stage in self.stages.values())
