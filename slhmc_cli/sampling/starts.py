"""Fields to start from."""

from numpy.random import Generator

from ..backend import pointwise
from ..backend.groups.group import Field
from ..backend.kernels.noise import draw_normal
from ..backend.layout.lattice import Lattice


def random_links(lattice: Lattice, generator: Generator) -> Field:
    """A hot start: a few large random rotations leave each link as good as uniform on the group."""
    links, momenta = lattice.unit_links(), lattice.new_algebra()
    for _ in range(8):
        draw_normal(lattice, momenta, generator)
        pointwise.drift(lattice, links, momenta, 8.0)
    pointwise.reunitarize(lattice, links)
    return links


def smooth_links(lattice: Lattice, generator: Generator, roughness: float) -> Field:
    links, momenta = lattice.unit_links(), lattice.new_algebra()
    draw_normal(lattice, momenta, generator)
    pointwise.drift(lattice, links, momenta, roughness)
    return links


def onto_group(lattice: Lattice, links: Field) -> Field:
    """In place, for links that a file may have rounded to single precision or a few digits."""
    for _ in range(3):
        pointwise.reunitarize(lattice, links)
    return links
