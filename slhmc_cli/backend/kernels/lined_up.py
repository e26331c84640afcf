"""Links in the order in which a hopping term reads them."""

from ..compiler.trace import Number, loop
from ..layout.grid import Grid, Place
from .launch import kernel
from .linkwise import write
from .views import Integer, Links


def walk(grid: Grid, place: Place, direction: Number, length: int) -> Place:
    for _ in range(length):
        place = grid.step(place, direction)
    return place


def _line_up(
    grid: Grid, even: Links, odd: Links, links: Links, accumulate: Integer, *, length: int
) -> None:
    """For each parity, the eight matrices that bring a site its neighbours, at 8 pair + direction.

    That stores each link twice. But a hop then reads memory in order, which out of cache is twice
    as fast as fetching half of the links from the neighbours.
    """
    for pair in grid.sweep(grid.sites >> 1):
        for parity, out in enumerate([even, odd]):
            here = Place.of_parity(pair, parity)
            for mu in loop(0, 4):
                behind = links.at(walk(grid, here, mu + 4, length), mu)
                write(out, pair * 8 + mu, links.at(here, mu), accumulate)
                write(out, pair * 8 + mu + 4, behind.dagger * -1.0, accumulate)


line_up, line_up_long = (kernel(_line_up, length=n) for n in (1, 3))
