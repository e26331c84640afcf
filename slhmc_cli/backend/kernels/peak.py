"""A kernel that does nothing but multiply-add, to measure what the CPU can do."""

from ..compiler.trace import LANES, Value, Variable, across_lanes, loop, vector
from ..layout.grid import Grid
from .launch import kernel
from .views import Integer, Real

# Enough independent chains to hide the latency of two units, and few enough for 16 registers.
_CHAINS = 12
FLOPS_PER_ROUND = 2 * _CHAINS * LANES


@kernel
def multiply_add(grid: Grid, rounds: Integer, factor: Real) -> Value:
    chains = [Variable(vector(factor * (k + 1.0))) for k in range(_CHAINS)]
    for _ in loop(0, rounds):
        for chain in chains:
            chain.set(chain.get() * factor + factor)
    grid.barrier()
    return across_lanes(sum((chain.get() for chain in chains), vector(0.0)), Value.__add__)
