"""Time an L-CNN's value with all its gradients, in single precision on one thread.

Run it as `python lcnn_speed.py COLORS EXTENT CHANNELS...`. It uses internal modules.
"""

import sys
import time
import timeit

import numpy as np

from slhmc_cli import nn
from slhmc_cli.backend.kernels import peak
from slhmc_cli.backend.kernels.rounding import round_field
from slhmc_cli.backend.layout.lattice import Lattice
from slhmc_cli.backend.layout.single_lattice import SingleLattice
from slhmc_cli.nn import lcnn
from slhmc_cli.nn.plan import Plan
from slhmc_cli.nn.tracing import Traced
from slhmc_cli.sampling.starts import smooth_links

colors, extent, *channels = map(int, sys.argv[1:])
double, generator = Lattice([extent] * 4, colors), np.random.default_rng(0)
lattice = SingleLattice(double)
links = round_field(double, lattice.new_links(), smooth_links(double, generator, 0.5))


def total(links, weights):
    return nn.trace(lcnn.features(links, weights, channels, 2, "forward")).sum()


def value_and_gradients():
    # As in training, the weights are new at every call.
    plan.forward([links], weights * generator.uniform(0.99, 1.01))
    plan.backward([], [gradient], True, np.ones(1))


started = time.perf_counter()
traced = Traced(total, colors, lattice.size)
plan, gradient = Plan(lattice, traced.schedule(summed=True)), lattice.new_links()
weights = traced.initial(generator)
value_and_gradients()
ready = time.perf_counter() - started
seconds = min(timeit.repeat(value_and_gradients, number=1, repeat=20)) / lattice.volume

# Multiply-adds of the formula: once for the value, and twice for the gradients.
size, product = (4, 16) if colors == 2 else (2 * colors**2, 4 * colors**3)
blocks = list(zip([6, *channels], channels, strict=False))
work = 18 * product + sum(b * (2 * a + 1) * (10 * a + 1) * size for a, b in blocks)
work = 3 * (work + sum((8 * a + 2 * a * b) * product for a, b in blocks))
fastest = min(timeit.repeat(lambda: peak.multiply_add(double, 10**6, 0.5), number=1, repeat=9))
share = 2 * work / seconds / (2 * 10**6 * peak.FLOPS_PER_ROUND / fastest)
print(f"{seconds * 1e6:.2f} µs a site, {share:.0%} of the peak, ready after {ready:.1f} s")
