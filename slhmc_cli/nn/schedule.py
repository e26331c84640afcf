"""What each stage of a function and of its backward pass computes, and what it keeps.

A term is kept if a neighbour or a later stage of the same pass reads it. The backward pass
computes all others again, from those that were kept. Memory is handed on when its terms are dead.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from ..backend.layout.lattice import gauge_group
from .algebra import Input, Tally, Weight, zero_like
from .curves import Polar, Projection
from .derive import pull_back
from .fusion import Fusion, Store, is_in_memory
from .gathers import Gather
from .graph import HERE, Graph, Node, Offset, Ref, Term, ancestors


@dataclass(eq=False)
class Buffer:
    """Terms side by side, in `stack` fields of links. Either `source` or its stage writes it."""

    refs: Sequence[Ref]
    stack: int
    born: int
    source: Node | None = None
    dies: int = -1
    shifted_in: set[int] = field(default_factory=set)
    # The number of the memory that holds it.
    slot: int = -1

    def is_free_at(self, stage: int) -> bool:
        """A stage may overwrite what it reads, as long as no neighbour reads that."""
        is_last_read = self.dies == stage and stage % 2 == 0 and stage not in self.shifted_in
        return self.dies < stage or is_last_read


@dataclass
class Stage:
    """`nodes` are in the order of their computation."""

    number: int
    writes: list[Buffer]
    nodes: list[Node] = field(default_factory=list)
    loads: dict[tuple[Term, Offset], None] = field(default_factory=dict)


class Schedule:
    """For a function from `inputs` and weights to groups of `fields`, and to `totals` over sites.

    Its backward pass takes a seed for each field, and one for each total, which follow the weights.
    One that is `forward_only` keeps nothing for that pass.
    """

    def __init__(
        self,
        graph: Graph,
        inputs: Sequence[Node],
        fields: Sequence[Sequence[Ref]],
        totals: Sequence[Ref],
        weight_count: int,
        forward_only: bool = False,
    ) -> None:
        self.weight_count, self.total_count = weight_count, len(totals)
        self._link_size = gauge_group(graph.colors).link_size
        epoch, results = graph.fresh_number(), [*(ref for own in fields for ref in own), *totals]
        seeds = [
            graph.node(Input(epoch + k, len(own), own[0].is_matrix, epoch=epoch))
            for k, own in enumerate(fields)
        ]
        factors = [graph.node(Weight(weight_count + k, epoch)) for k in range(len(totals))]
        given = [ref for node in (*seeds, *factors) for ref in node.refs]
        sources = [ref for node in inputs for ref in node.refs]
        given = list(map(zero_like, given)) if forward_only else given
        gradients, slopes = pull_back(results, given, sources, for_weights=True)
        sums = [graph.node(Tally(k), [ref]) for k, ref in enumerate(totals)]

        fusion = Fusion([*results[: len(results) - len(totals)], *gradients], [*sums, *slopes])
        self.stages = fusion.stages
        fusion.begin_at(inputs, 0)
        outputs = [fusion.output(k, fusion.refs(own)) for k, own in enumerate(fields)]
        sums, self.boundary = fusion.sums(sums), fusion.last_stage + 2
        fusion.begin_at([*seeds, *factors], self.boundary)
        rest, slopes = iter(fusion.refs(gradients)), fusion.sums(slopes)
        by_input = [[next(rest) for _ in node.refs] for node in inputs]
        last = max(fusion.last_stage, *(fusion.ready(ref) for own in by_input for ref in own))
        reads = [arg for node in self.stages for arg in node.operands if self.stages[node] == last]
        reads += [ref for own in by_input for ref in own]
        # A gradient may be written over a seed, so it must wait until no neighbour reads that.
        self._last = last + 2 * any(ref.node in seeds and ref.offset != HERE for ref in reads)
        returned = [fusion.output(-1 - k, own, self._last) for k, own in enumerate(by_input)]

        self.places: dict[Term, tuple[Buffer, int]] = {}
        nodes = ancestors([*inputs, *seeds, *outputs, *returned, *sums, *slopes])
        self.projects = any(isinstance(node.op, Projection | Polar) for node in nodes)
        self._find_kept(nodes)
        self.inputs, self.seeds, self.outputs, self.gradients = (
            [self.buffer_of(node) for node in nodes] for nodes in (inputs, seeds, outputs, returned)
        )
        everything = self._demand([*self.outputs, *self.gradients], [*sums, *slopes])
        self.forward = [stage for stage in everything if stage.number < self.boundary]
        # Without the gradient for the weights, and with it.
        self.backward = [
            [stage for stage in stages if stage.number >= self.boundary]
            for stages in (self._demand(self.gradients, []), everything)
        ]
        self._share_memory([buffer for stage in everything for buffer in stage.writes])

    def buffer_of(self, node: Node) -> Buffer:
        return self.places[node.refs[0].term][0]

    def per_field(self, is_matrix: bool) -> int:
        """How many terms fit in a field of links."""
        return 4 if is_matrix else 4 * self._link_size

    def _buffer(self, refs: Sequence[Ref], born: int, source: Node | None = None) -> Buffer:
        return Buffer(refs, -(-len(refs) // self.per_field(refs[0].is_matrix)), born, source)

    def _find_kept(self, nodes: Sequence[Node]) -> None:
        self._kept: set[Term] = set()
        for node in nodes:
            stage, is_store = self.stages[node], isinstance(node.op, Store)
            for arg in node.operands:
                is_later = self.stages[arg.node] < stage and arg.node.epoch == node.epoch
                if arg.offset != HERE or (is_later and not arg.node.is_uniform):
                    self._kept.add(arg.term)
            if not is_in_memory(node):
                continue
            buffer = self._buffer(
                node.args if is_store else node.refs, stage, None if is_store else node
            )
            self.places |= {ref.term: (buffer, k) for k, ref in enumerate(node.refs)}
            # A term that is stored as it is computed need not be kept twice.
            for k, arg in enumerate(node.args if is_store and stage < self._last else ()):
                if (
                    arg == Ref(arg.term)
                    and self.stages[arg.node] == stage
                    and not arg.node.is_uniform
                ):
                    self.places.setdefault(arg.term, (buffer, k))

    def is_loaded(self, ref: Ref, stage: int) -> bool:
        is_stored = ref.term in self._kept or ref.term in self.places
        return is_stored and self.stages[ref.node] < stage

    def _keep(self, uses: dict[Term, list[tuple[int, Offset]]], stage: int) -> None:
        """Give buffers to the terms of this stage, with those together that die together."""
        groups = defaultdict(list)
        for term, own in uses.items():
            if term not in self.places:
                groups[own[0][0], term.is_matrix].append(Ref(term))
        for (_, is_matrix), refs in groups.items():
            for start in range(0, len(refs), count := self.per_field(is_matrix)):
                buffer = self._buffer(refs[start : start + count], stage)
                self.places |= {ref.term: (buffer, k) for k, ref in enumerate(buffer.refs)}

    def _site_work(self, stage: Stage, sums: Iterable[Node]) -> None:
        found = {node for node in sums if self.stages[node] == stage.number}
        pending = [ref for buffer in stage.writes for ref in buffer.refs]
        pending += [arg for node in sorted(found, key=lambda n: n.number) for arg in node.operands]
        while pending:
            if self.is_loaded(ref := pending.pop(), stage.number):
                stage.loads[ref.term, ref.offset] = None
            elif ref.node not in found:
                found.add(ref.node)
                pending += ref.node.operands
        stage.nodes = sorted(found, key=lambda node: node.number)

    def _demand(self, buffers: Sequence[Buffer], sums: Sequence[Node]) -> list[Stage]:
        """The stages that these need, found from the last one back."""
        uses: dict[int, dict[Term, list[tuple[int, Offset]]]] = defaultdict(
            lambda: defaultdict(list)
        )
        stages = []
        for number in range(self._last, -2, -1):
            self._keep(uses[number], number)
            wanted = dict.fromkeys(buffer for buffer in buffers if buffer.born == number)
            for term, own in uses[number].items():
                wanted[buffer := self.places[term][0]] = None
                buffer.dies = max(buffer.dies, own[0][0])
                buffer.shifted_in |= {stage for stage, offset in own if offset != HERE}
            stage = Stage(
                number, [b for b in wanted if not (b.source and isinstance(b.source.op, Input))]
            )
            if number % 2:
                stage.nodes = [buffer.source for buffer in stage.writes if buffer.source]
                stage.loads = {(arg.term, HERE): None for node in stage.nodes for arg in node.args}
            else:
                self._site_work(stage, sums)
            for term, offset in stage.loads:
                uses[self.stages[term.node]][term].append((number, offset))
            stages += [stage] * bool(stage.nodes or stage.writes)
        return stages[::-1]

    def _share_memory(self, written: Sequence[Buffer]) -> None:
        """`owned` buffers outlast a pass. The others share slots, whose stacks are `borrowed`."""
        self.given = given = [*self.inputs, *self.seeds, *self.gradients]
        masks = {b: None for b, _ in self.places.values() if b.born < 0 and b not in self.inputs}
        lasting = [b for b in written if b.born < self.boundary <= b.dies and b not in self.outputs]
        self.owned = [*self.outputs, *masks, *lasting]
        for slot, buffer in enumerate([*given, *self.owned]):
            buffer.slot = slot
        self.slots = len(given) + len(self.owned)
        self.borrowed: dict[int, int] = {}
        # The first gradient is working memory too, once the seeds that it may replace are dead.
        first = self.gradients[0]
        tenants: dict[int, list[Buffer]] = {first.slot: list(self.seeds)}
        for buffer in (buffer for buffer in written if buffer.slot < 0):
            may_use_first = buffer.stack == first.stack and buffer.born >= self.boundary
            fitting = [first.slot] * (may_use_first and buffer.is_free_at(self._last))
            fitting += [slot for slot, stack in self.borrowed.items() if stack == buffer.stack]
            free = (s for s in fitting if all(old.is_free_at(buffer.born) for old in tenants[s]))
            if (slot := next(free, self.slots)) == self.slots:
                self.borrowed[slot], self.slots = buffer.stack, self.slots + 1
            buffer.slot, tenants[slot] = slot, [buffer]

    def memory_of(self, slot: int) -> int:
        """The same number for slots that may be the same memory."""
        return self.gradients[0].slot if self.seeds and slot == self.seeds[0].slot else slot

    @property
    def link_fields(self) -> int:
        """The memory of a plan."""
        return sum(buffer.stack for buffer in self.owned) + sum(self.borrowed.values())

    def gathered(self, node: Node) -> list[Buffer]:
        """What the kernel of a `Gather` writes, and then what it reads."""
        assert isinstance(node.op, Gather)
        return [self.places[own[0].term][0] for own in (node.refs, *node.op.groups(node.args))]
