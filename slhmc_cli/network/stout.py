"""The stout layer, U' = exp(TA(C U†)) U, and the flow that integrates it in time.

They are the network of most runs, and on small lattices each microsecond shows. So their passes
are written by hand, and are kept as lists of calls that have their arguments already.
"""

from collections.abc import Iterator, Sequence

from ..backend import pointwise
from ..backend.groups.group import Field
from ..backend.kernels.launch import Call, bound
from ..backend.kernels.linkwise import lean_stout_pullback, stout, stout_pullback
from .layer import Layer
from .loops import Loop, LoopSum
from .weights import Weights

# A stage (a, b) rotates the links by exp(Q), Q = a · step · TA(C U†) + b · (the previous Q).
# "rk3" is Lüscher's scheme (arXiv:1006.4518) in this low-storage form.
FLOW_SCHEMES = {"euler": [(1.0, 0.0)], "rk3": [(1 / 4, 0.0), (8 / 9, -17 / 9), (3 / 4, -1.0)]}


class Stout(Layer):
    def __init__(
        self,
        weights: Weights,
        loops: Sequence[Loop],
        stages: Sequence[tuple[float, float]] = ((1.0, 0.0),),
    ) -> None:
        super().__init__(weights, loops)
        self._sum, self._stages = LoopSum(loops, weights), stages
        lattice = self.lattice
        self._carries = any(carry for _, carry in stages)
        # To save memory, a stage then works within its output and keeps nothing else.
        self._is_lean = lattice.is_lean and not self._carries and type(self) in (Stout, Flow)
        self.keeps_output = not self._is_lean
        self._outs = [lattice.new_links() for _ in stages]
        self._staples = self._outs if self._is_lean else [lattice.new_links() for _ in stages]
        # The latest plans, each with what it was made for. They hold shared weights as numbers.
        self._shared = weights.values if weights.is_shared else weights.values[:0]
        self._forward: tuple[object, list[Call]] = None, []
        self._backward: tuple[object, list[Call]] = None, []
        if self._carries:
            self._exponents = [lattice.new_algebra() for _ in stages]
            self._exponent_gradient = lattice.new_algebra()

    def _forward_plan(self, links: Field) -> Iterator[Call]:
        for stage, (factor, carry) in enumerate(self._stages):
            staples, out = self._staples[stage], self._outs[stage]
            yield from self._sum.staples_plan(staples, links, factor)
            if self._carries:
                own, earlier = self._exponents[stage], self._exponents[stage - 1]
                yield bound(
                    pointwise.rotate, self.lattice, out, own, links, staples, earlier, carry
                )
            else:
                yield bound(stout, self.lattice, out, links, staples)
            links = out

    def _backward_plan(
        self, links: Field, gradient: Field, spare: Field, train: bool
    ) -> Iterator[Call]:
        lattice, later_carry = self.lattice, 0.0
        for stage, (factor, carry) in reversed(list(enumerate(self._stages))):
            staples, out = self._staples[stage], self._outs[stage]
            source = self._outs[stage - 1] if stage else links
            if self._is_lean:
                yield from self._sum.staples_plan(spare := staples, source, factor)
                yield bound(lean_stout_pullback, lattice, gradient, staples, source)
            elif self._carries:
                results = gradient, spare, self._exponent_gradient
                given = gradient, out, self._exponents[stage], source, staples, later_carry
                yield bound(pointwise.rotate_pullback, lattice, *results, *given)
            else:
                yield bound(stout_pullback, lattice, gradient, spare, out, source, staples)
            yield from self._sum.pullback_plan(gradient, source, spare, factor, train)
            later_carry = carry

    def forward(self, links: Field) -> Field:
        # A plan keeps its fields alive, so no other field can have the identity of one of them.
        key = id(links), self._shared.tobytes()
        if key != self._forward[0]:
            self._forward = key, list(self._forward_plan(links))
        for call in self._forward[1]:
            call()
        return self._outs[-1]

    def backward(self, links: Field, gradient: Field, train: bool) -> None:
        workspace = self.lattice.workspace
        block = None if self._is_lean else workspace.take(1)
        spare = block.views[self.lattice.is_single] if block else gradient
        key = id(links), id(gradient), id(spare), train, self._shared.tobytes()
        if key != self._backward[0]:
            self._backward = key, list(self._backward_plan(links, gradient, spare, train))
        for call in self._backward[1]:
            call()
        if block:
            workspace.give_back(block)


class Flow(Stout):
    """dU/dt = TA(C U†) U. The backward pass retraces the discrete steps, so it is exact."""

    def __init__(
        self,
        weights: Weights,
        loops: Sequence[Loop],
        time: float,
        steps: int,
        integrator: str = "rk3",
    ) -> None:
        stages = [(factor * time / steps, carry) for factor, carry in FLOW_SCHEMES[integrator]]
        super().__init__(weights, loops, stages * steps)
