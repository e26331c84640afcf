"""The stout layer, U' = exp(TA(C U†)) U, and the flow that integrates it in time."""

from collections.abc import Sequence

from ..backend import pointwise
from ..backend.groups.group import Field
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
        if self._carries:
            self._exponents = [lattice.new_algebra() for _ in stages]
            self._exponent_gradient = lattice.new_algebra()

    def forward(self, links: Field) -> Field:
        for stage, (factor, carry) in enumerate(self._stages):
            staples, out = self._staples[stage], self._outs[stage]
            self._sum.set_staples(staples, links, factor)
            if self._carries:
                exponent, earlier = self._exponents[stage], self._exponents[stage - 1]
                pointwise.rotate(self.lattice, out, exponent, links, staples, earlier, carry)
            else:
                stout(self.lattice, out, links, staples)
            links = out
        return links

    def backward(self, links: Field, gradient: Field, train: bool) -> None:
        lattice, later_carry = self.lattice, 0.0
        with lattice.borrow(*[1] * self.keeps_output) as spare:
            for stage in reversed(range(len(self._stages))):
                staples, out = self._staples[stage], self._outs[stage]
                source = self._outs[stage - 1] if stage else links
                factor, carry = self._stages[stage]
                staples_gradient = spare[0] if spare else staples
                if self._is_lean:
                    self._sum.set_staples(staples, source, factor)
                    lean_stout_pullback(lattice, gradient, staples, source)
                elif self._carries:
                    results = gradient, staples_gradient, self._exponent_gradient
                    given = gradient, out, self._exponents[stage], source, staples, later_carry
                    pointwise.rotate_pullback(lattice, *results, *given)
                else:
                    stout_pullback(lattice, gradient, staples_gradient, out, source, staples)
                self._sum.add_pullback(gradient, source, staples_gradient, factor, train)
                later_carry = carry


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
