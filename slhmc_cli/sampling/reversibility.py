"""Whether an integrator finds its way back, on which the exactness of a chain rests."""

import numpy as np
from numpy.random import Generator

from ..actions.action import Point
from ..backend import pointwise
from ..backend.groups.group import Field
from ..backend.kernels.noise import draw_normal
from ..backend.layout.lattice import Lattice
from .integrator import Integrator

_SINGLE_REVERSIBILITY, _NUDGE = 1e-4, 1e-9


def random_algebra(lattice: Lattice, generator: Generator) -> Field:
    return draw_normal(lattice, lattice.new_algebra(), generator)


def largest_entry(lattice: Lattice, *arrays: Field) -> float:
    """The largest size of an entry on any rank, or NaN if one is."""
    return float(np.max(lattice.ranks.gather([np.abs(array).max(initial=0) for array in arrays])))


def reversibility_limit(force_tolerance: float, is_single: bool = False) -> float:
    """Rounding within a solve can grow to about its tolerance; beyond 1e-6 that is not accepted.

    A force in single precision has rounding of that size by itself, and so a limit of its own.
    """
    return _SINGLE_REVERSIBILITY if is_single else min(max(1e-8, 100 * force_tolerance), 1e-6)


def reversibility_error(integrator: Integrator, links: Field, generator: Generator) -> float:
    """On a small lattice the way back nearly always rounds to the same single-precision links.

    It is nudged so that it does not, which shows the error that a large lattice has.
    """
    lattice = integrator.lattice
    moved, momenta = lattice.copy_links(links), random_algebra(lattice, generator)
    start = momenta.copy()
    for is_first in (True, False):
        integrator.evolve(Point(moved), momenta)
        momenta *= -1.0
        if is_first and integrator.is_single:
            pointwise.drift(lattice, moved, momenta, _NUDGE)
    return largest_entry(lattice, moved - links, momenta - start)
