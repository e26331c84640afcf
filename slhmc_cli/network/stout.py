"""The stout layer, U' = exp(TA(C U†)) U, and the flow that integrates it in time."""

from collections.abc import Sequence

from ..backend import pointwise
from ..backend.groups.group import Field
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
        in_place: Field | None = None,
    ) -> None:
        """With `in_place` all stages write to that field, which leaves nothing for `backward`."""
        super().__init__(weights, loops)
        self._sum, self._stages = LoopSum(loops, weights), stages
        lattice = self.lattice
        if in_place is not None:
            staples, exponents = lattice.new_links(), [lattice.new_algebra() for _ in range(2)]
            self._tape = [(staples, exponents[k % 2], in_place) for k in range(len(stages))]
            return
        self._tape = [
            (lattice.new_links(), lattice.new_algebra(), lattice.new_links()) for _ in stages
        ]
        self._exponent_gradient = lattice.new_algebra()

    @property
    def replayable(self) -> bool:
        # A user's subclass may work in NumPy, as unshared weights do.
        return self.weights.is_shared and type(self) in (Stout, Flow)

    def forward(self, links: Field) -> Field:
        earlier = self._tape[0][1]
        for (factor, carry), (staples, exponent, out) in zip(self._stages, self._tape, strict=True):
            self._sum.set_staples(staples, links, factor)
            pointwise.rotate(self.lattice, out, exponent, links, staples, earlier, carry)
            links, earlier = out, exponent
        return links

    def backward(self, links: Field, gradient: Field, train: bool) -> None:
        staples_gradient, later_carry = self.lattice.scratch("staples"), 0.0
        results = gradient, staples_gradient, self._exponent_gradient
        for stage in range(len(self._stages) - 1, -1, -1):
            (factor, carry), (staples, exponent, out) = self._stages[stage], self._tape[stage]
            source = self._tape[stage - 1][2] if stage else links
            pointwise.rotate_pullback(
                self.lattice, *results, gradient, out, exponent, source, staples, later_carry
            )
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
        in_place: Field | None = None,
    ) -> None:
        stages = [(factor * time / steps, carry) for factor, carry in FLOW_SCHEMES[integrator]]
        super().__init__(weights, loops, stages * steps, in_place)
