"""A layer, a quark, an update and a measurement, each written as the architecture page says."""

import numpy as np

from slhmc_cli.assembly.samplers import hybrid_monte_carlo
from slhmc_cli.backend import pointwise
from slhmc_cli.backend.kernels.hopping import hop_at, hopping_gradient
from slhmc_cli.backend.kernels.stencil import Stencil
from slhmc_cli.backend.kernels.views import Links, Reals
from slhmc_cli.backend.layout.grid import Place
from slhmc_cli.network.loops import make_loop
from slhmc_cli.network.stout import Stout
from slhmc_cli.network.weights import Parameter
from slhmc_cli.observables.meter import Meter
from slhmc_cli.quarks.dirac import DiracOperator
from slhmc_cli.sampling.update import Step, Update


class Chair(Stout):
    def __init__(self, weights, loops):
        super().__init__(weights, [make_loop(weights.lattice, "chair")])


class Differences(Stencil):
    views = Links, Reals

    def times(self, grid, source):
        links, speed = self.parts
        return lambda index: hop_at(grid, links, source, Place.of_parity(index, 1)) * speed[0]

    def adjoint_times(self, grid, source):
        links, speed = self.parts
        return lambda index: hop_at(grid, links, source, Place.of_parity(index, 0)) * -speed[0]


class Scalar(DiracOperator):
    """M is a central difference with no phases, times a parameter."""

    stencil, image_parity, spectrum, has_equal_traces = Differences, 1, (0.0, 16.0), True

    def __init__(self, lattice, boundary_signs):
        super().__init__(lattice)
        self.speed = self.parameters["speed"] = Parameter(["speed"], [0.4])
        self.fields = lattice.new_links(), self.speed.values[0]
        self._ones = np.ones_like(self.fields[0][:, :, 0])

    def load(self, links):
        np.copyto(self.fields[0], links)

    def gradient(self, out, left, right, factor, accumulate, slopes):
        speed = self.speed.values.item()
        hopping_gradient(
            self.lattice, out, right, left, self._ones, factor * speed, int(accumulate)
        )
        if self.speed in slopes:
            slopes[self.speed][:] += (
                factor * self.dot(left, self.apply(self.new_vectors(), right)) / speed
            )

    def propagator(self, mass, source, solve, parity):
        assert parity == 0
        yield mass, (solution := solve(source))
        yield -1.0, self.apply(self.new_vectors(), solution)


class Twice(Update):
    def __init__(self, theory, md, model):
        self._inner, self._links = hybrid_monte_carlo(theory, md), theory.lattice.new_links()

    def step(self, links, generator):
        np.copyto(self._links, links)
        steps = [self._inner.advance(self._links, generator) for _ in range(2)]
        return Step(self._links, any(step.accepted for step in steps))


class LinkTrace(Meter):
    columns = ("link_trace",)

    def __init__(self, apparatus):
        self._lattice = apparatus.lattice

    def __call__(self, links):
        lattice = self._lattice
        return [
            pointwise.inner(lattice, lattice.unit_links(), links)
            / (4 * lattice.volume * lattice.colors)
        ]
