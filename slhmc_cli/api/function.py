"""Any function of `nn`, with its derivatives in both modes and to second order."""

from collections.abc import Callable, Mapping, Sequence
from math import prod
from typing import Any

import numpy as np

from ..backend.groups.group import Field, Matrices
from ..errors import InputError
from ..nn.bound import Bound
from ..nn.channels import Numbers
from ..nn.plan import Plan, read_numbers, write_numbers
from ..nn.tracing import Traced
from ..sampling.starts import smooth_links
from ..storage.gaugefiles.field import dagger
from ..tools.check import Result, function_checks
from .wrapper import Gradients, LiveWeights, Portable, bare_theory, tangent

_SIGMA_2 = np.array([[0, -1j], [1j, 0]])


class Function(Portable):
    """It gives numbers as [x, y, z, t, *channels]. Matrices add a row and a column."""

    def __init__(
        self,
        size: Sequence[int],
        colors: int,
        function: Callable[..., Any],
        precision: str = "double",
        seed: int = 1,
    ) -> None:
        theory, lattice = bare_theory(size, colors, precision, seed=seed)
        self._given = {
            "size": lattice.size,
            "colors": colors,
            "function": function,
            "precision": precision,
        }
        self._traced = traced = Traced(function, lattice.colors, lattice.size)
        self._bound = Bound(traced, traced.initial(np.random.default_rng(theory.spec.seed)))
        self.gives_matrices, self._count = (
            not isinstance(traced.result, Numbers),
            prod(traced.result.shape),
        )
        self.output_shape = (
            *lattice.size,
            *traced.result.shape,
            *[colors] * 2 * self.gives_matrices,
        )
        self._plans: dict[bool, Plan] = {}
        super().__init__(lattice, {key[1:]: own for key, own in self._bound.parameters.items()})

    def _arguments(self) -> dict[str, Any]:
        return self._given

    def _read(self, plan: Plan) -> Any:
        lattice, output = self._lattice.double, self._in_double(plan.outputs[0])
        by_point: Any
        if not self.gives_matrices:
            by_point = lattice.from_lanes(read_numbers(output, lattice.sites, self._count))
        else:
            parts = map(lattice.from_lanes, np.split(output, len(output) // lattice.sites))
            by_point = lattice.group.unpack_links(np.concatenate(list(parts), axis=1))[
                :, : self._count
            ]
        return by_point.reshape(self.output_shape)

    def _seed(self, plan: Plan, gradient: Any) -> Field:
        if np.shape(gradient) != self.output_shape:
            raise InputError(
                f"the gradient has shape {np.shape(gradient)}, not {self.output_shape}"
            )
        lattice, stack = self._lattice.double, len(plan.outputs[0]) // self._lattice.sites
        seed = lattice.new_links(stack)
        if not self.gives_matrices:
            write_numbers(seed, lattice.to_lanes(np.real(gradient).reshape(lattice.volume, -1)))
        else:
            matrices = np.asarray(gradient, complex).reshape(
                lattice.volume, -1, *self.output_shape[-2:]
            )
            if lattice.colors == 2:  # Only its part along the quaternions matters.
                matrices = (matrices + _SIGMA_2 @ matrices.conj() @ _SIGMA_2) / 2
            parts = lattice.to_lanes(lattice.group.pack_links(matrices))
            for k, field in enumerate(np.split(seed, stack)):
                field[:, : self._count - 4 * k] = parts[:, 4 * k : 4 * k + 4]
        return self._in_precision(seed)

    def _forward(
        self, links: Matrices, change: tuple[Any, Mapping[str, Any] | None] | None = None
    ) -> Plan:
        inputs, vector = [self._pack(links)], self._bound.vector
        if change:
            if np.shape(change[0]) != np.shape(links):
                raise InputError(
                    f"the change has shape {np.shape(change[0])}, not {np.shape(links)}"
                )
            generators = tangent(change[0], links) @ dagger(links)
            inputs.append(self._in_precision(self._lattice.double.pack(generators)))
            LiveWeights(
                self._traced.named(moves := np.zeros_like(vector)), self._parameters
            ).update(change[1] or {})
            vector = np.append(vector, moves)
        if (of_change := change is not None) not in self._plans:
            self._plans[of_change] = Plan(self._lattice, self._traced.schedule(of_change=of_change))
        self._plans[of_change].forward(inputs, vector)
        return self._plans[of_change]

    def _backward(self, plan: Plan, links: Matrices, gradient: Any, inputs: int) -> Gradients:
        outs = [self._lattice.new_links() for _ in range(inputs)]
        slopes = self._traced.named(plan.backward([self._seed(plan, gradient)], outs, True))
        return self._gradients(links, outs[0], {self._parameters[k]: v for k, v in slopes.items()})

    def __call__(self, links: Matrices) -> Any:
        return self._read(self._forward(links))

    def pullback(self, links: Matrices, gradient: Any) -> Gradients:
        """The gradients of a function of the output, given its gradient for the output."""
        return self._backward(self._forward(links), links, gradient, 1)

    def pushforward(
        self, links: Matrices, change: Matrices, weights: Mapping[str, Any] | None = None
    ) -> Any:
        """How fast the output changes if the links change by `change`, and the weights by these."""
        return self._read(self._forward(links, (change, weights)))

    def curvature(
        self,
        links: Matrices,
        gradient: Any,
        change: Matrices,
        weights: Mapping[str, Any] | None = None,
    ) -> Gradients:
        """The `pullback` of that `pushforward`, with change · U† held fixed."""
        return self._backward(self._forward(links, (change, weights)), links, gradient, 2)

    def check(self, seed: int = 1) -> list[Result]:
        """What `slhmc check` finds on a random field. Each result says if it has `passed`."""
        lattice, generator = self._lattice.double, np.random.default_rng(seed)
        links = smooth_links(lattice, generator, 0.8 / lattice.colors**0.5)
        return list(function_checks(lattice, "function", self._bound, links, generator))
