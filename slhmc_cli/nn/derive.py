"""Derivatives in both modes. They are terms of the same graph, so they have derivatives too."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence

from .algebra import Mix, Outer, Tally, Weight, alias, is_zero, mix, total, zero_like
from .graph import Node, Offset, Ref, Term, ancestors


def _leading_to(outputs: Sequence[Ref], sources: Collection[Term]) -> list[Node]:
    return ancestors((ref.node for ref in outputs if ref.term not in sources), sources)


def _weight_changes(node: Node, shift: int) -> list[Ref]:
    if isinstance(op := node.op, Weight):
        return node.graph.node(Weight(op.position + shift)).refs
    if isinstance(op, Mix):
        return mix(op.positions + shift, node.args)
    return list(map(zero_like, node.refs))


def push_forward(
    outputs: Sequence[Ref], sources: Sequence[Ref], changes: Sequence[Ref], weight_shift: int = 0
) -> list[Ref]:
    """The outputs' changes. With a shift, each weight changes by the one so many places on."""
    known = {source.term: change for source, change in zip(sources, changes, strict=True)}

    def change_of(ref: Ref) -> Ref:
        return known[ref.term].seen_as(ref) if ref.term in known else zero_like(ref)

    for node in _leading_to(outputs, set(known)):
        given, found = list(map(change_of, node.args)), list(map(zero_like, node.refs))
        if not all(map(is_zero, given)) and not (found := node.op.tangent(node, given) or []):
            own = list(map(alias, node.args))
            found = push_forward(node.op.expanded(own), own, given)
        if weight_shift:
            found = [
                total(pair) for pair in zip(found, _weight_changes(node, weight_shift), strict=True)
            ]
        for ref, change in zip(node.refs, found, strict=True):
            known.setdefault(ref.term, change)
    return list(map(change_of, outputs))


def _weight_sums(node: Node, gradients: Sequence[Ref]) -> Iterator[Node]:
    if isinstance(op := node.op, Weight):
        yield node.graph.node(Tally(op.position), gradients)
    elif isinstance(op, Mix):
        rows = [k for k, gradient in enumerate(gradients) if not is_zero(gradient)]
        args = [*(gradients[k] for k in rows), *node.args]
        yield node.graph.node(Outer.of(op.positions[rows]), args)


def pull_back(
    outputs: Sequence[Ref], seeds: Sequence[Ref], sources: Sequence[Ref], for_weights: bool = False
) -> tuple[list[Ref], list[Node]]:
    """The gradients for the sources, given the outputs', and the sums that are the weights'."""
    active = {source.term for source in sources}
    sums: list[Node] = []
    nodes = _leading_to(outputs, active)
    for node in nodes:
        has_weights = for_weights and isinstance(node.op, Weight | Mix)
        if has_weights or any(arg.term in active for arg in node.operands):
            active.update(ref.term for ref in node.refs)
    parts: dict[Term, dict[Offset, list[Ref]]] = defaultdict(lambda: defaultdict(list))

    def hand(refs: Sequence[Ref], gradients: Sequence[Ref]) -> None:
        for ref, gradient in zip(refs, gradients, strict=True):
            if ref.term in active:
                parts[ref.term][ref.offset].append(gradient.dagger if ref.is_daggered else gradient)

    def collected(ref: Ref) -> Ref:
        """What was read at n + offset is owed there, so the sum is fetched from n − offset."""
        owed = [total(own).shifted(offset, -1) for offset, own in parts[ref.term].items()]
        return total([zero_like(ref), *owed])

    hand(outputs, seeds)
    for node in reversed(nodes):
        if all(map(is_zero, gradients := list(map(collected, node.refs)))):
            continue
        if for_weights:
            sums += _weight_sums(node, gradients)
        if any(arg.term in active for arg in node.operands):
            if (found := node.op.pullback(node, gradients)) is None:
                own = list(map(alias, node.args))
                found = pull_back(node.op.expanded(own), gradients, own)[0]
            hand(node.args, found)
    return list(map(collected, sources)), sums
