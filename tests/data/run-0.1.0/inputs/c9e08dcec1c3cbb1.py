"""A stout layer whose weight on each link is w1 + w2 · t, with t its mean plaquette."""

import numpy as np

from slhmc_cli.backend import pointwise
from slhmc_cli.network.layer import Layer


class Attention(Layer):
    def __init__(self, weights, loops):
        super().__init__(weights, loops)
        new_links, new_algebra = self.lattice.new_links, self.lattice.new_algebra
        self.staples, self.gated, self.sum, self.out = (new_links() for _ in range(4))
        self.sum_gradient, self.work = new_links(), new_links()
        self.exponent, self.exponent_gradient = new_algebra(), new_algebra()
        self.trace, self.trace_gradient = (np.zeros_like(self.out[:, :, 0]) for _ in range(2))
        self.norm = 1 / (6 * self.lattice.colors)

    def forward(self, links):
        lattice = self.lattice
        self.loops[0].set_staples(self.staples, links, 1.0)  # C
        pointwise.inner_each(lattice, self.trace, self.staples, links)
        self.trace *= self.norm  # t
        pointwise.scale_each(lattice, self.gated, self.staples, self.trace, 0)
        self.weights.multiply(0, self.sum, self.staples)
        self.weights.multiply(1, self.sum, self.gated, accumulate=True)  # w1 C + w2 t C
        pointwise.rotate(lattice, self.out, self.exponent, links, self.sum, self.exponent, 0.0)
        return self.out

    def backward(self, links, gradient, train):
        lattice, sum_gradient, work = self.lattice, self.sum_gradient, self.work
        results = gradient, sum_gradient, self.exponent_gradient
        saved = self.out, self.exponent, links, self.sum
        pointwise.rotate_pullback(lattice, *results, gradient, *saved, 0.0)
        if train:
            self.weights.add_gradient(0, sum_gradient, self.staples)
            self.weights.add_gradient(1, sum_gradient, self.gated)
        self.weights.multiply(1, work, sum_gradient)  # the gradient for t C
        pointwise.inner_each(lattice, self.trace_gradient, work, self.staples)
        self.trace_gradient *= self.norm
        pointwise.scale_each(lattice, gradient, self.staples, self.trace_gradient, 1)
        pointwise.scale_each(lattice, work, work, self.trace, 0)
        pointwise.scale_each(lattice, work, links, self.trace_gradient, 1)
        self.weights.multiply(0, work, sum_gradient, accumulate=True)  # now the gradient for C
        self.loops[0].add_pullback(gradient, links, work, 1.0)
