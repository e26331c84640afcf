"""A lattice with its gauge group: it allocates fields and converts them to and from NumPy order.

Outside the backend a gauge field is a complex array [x, y, z, t, direction, row, column]. Inside it
is a real array [site, direction, component, lane], of this rank's sites only. Whatever takes or
gives values by their points is collective; see `ranks`.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from math import prod
from typing import Any

import numpy as np

from ...errors import InputError
from ...ranks import ALONE, Ranks, Route, Shard
from ..compiler.trace import LANES
from ..groups.group import Field, Group, Matrices
from ..groups.su2 import SU2
from ..groups.sun import SUN
from .alignment import aligned_zeros
from .grid import Facts
from .halo import Halos
from .lanes import Layout, coordinates_in, number_in
from .ledger import ledger_vectors
from .team import MOST_THREADS, Team
from .tiling import Indices
from .workspace import Loan, Workspace

# A field of links of this size has left the cache, and copies of it are worth saving.
LARGE_BYTES = 20 * 2**20
# At this many times that size, memory is also worth some arithmetic.
LEAN_FACTOR = 1.5


def gauge_group(colors: int) -> Group:
    return SU2() if colors == 2 else SUN(colors)


class Lattice:
    # Of the numbers in its fields; see `single_lattice` for the other kind.
    is_single, lanes = False, LANES
    dtype: Any = np.float64

    def __init__(
        self,
        size: Sequence[int],
        colors: int,
        threads: int = 1,
        adaptive: bool = False,
        ranks: Ranks = ALONE,
    ) -> None:
        self.size = tuple(int(extent) for extent in size)
        if colors < 2:
            raise InputError(f"a lattice needs at least 2 colors, not {colors}")
        self.colors, self.volume = colors, prod(self.size)
        self.group = gauge_group(colors)
        if len(set(ranks.gather(LANES))) > 1:
            raise InputError("the ranks' CPUs have different vector widths; set SLHMC_LANES=4")
        self.ranks, self.layout = ranks, Layout(self.size, LANES, ranks.size, ranks.rank)
        self.sites = self.layout.sites
        self.halos = Halos(self.layout, ranks) if ranks.size > 1 else None
        threads = min(threads, MOST_THREADS)
        self.team = Team(threads, self._facts(threads), adaptive)
        # The kernels that have been loaded, if it `is_lone`.
        self.lone_kernels: dict[Any, Callable[..., float]] = {}
        sites, shape = self.sites, (4, self.group.link_size, LANES)
        self.workspace = Workspace(lambda stack: aligned_zeros(stack * sites, *shape))
        self._share_routes: dict[int | None, Route] = {}

    def _facts(self, threads: int) -> Facts[Any]:
        layout, (numbers, pairs) = self.layout, self.layout.tiles()
        tables: list[Any] = [0, 0]
        for wide in range(0 if self.halos else 1 + layout.has_wide_sites):
            tables[wide] = layout.surroundings(1, bool(wide)).neighbours
        return Facts(
            sites=self.sites,
            tiles=len(numbers),
            all_tiles=len(numbers) * self.ranks.size,
            tile_numbers=numbers,
            tile_pairs=pairs.astype(np.int32),
            terms=aligned_zeros(self.sites // 2, LANES),
            ledger=aligned_zeros(ledger_vectors(threads), LANES),
            neighbours=tables[0],
            wide_neighbours=tables[1],
            board=self.halos.board if self.halos else 0,
        )

    @property
    def double(self) -> "Lattice":
        return self

    @property
    def is_lone(self) -> bool:
        """Whether its kernels need neither threads nor halos."""
        return self.team.size == 1 and not self.halos

    @cached_property
    def variant(self) -> tuple[int, bool, bool]:
        """All that the code of a kernel depends on."""
        return self.colors, self.is_single, self.halos is not None

    @property
    def _link_field_bytes(self) -> int:
        """Of the whole lattice, since it may decide a rounding, and no split must."""
        return self.volume * 4 * self.group.link_size * 8

    @property
    def is_large(self) -> bool:
        return self._link_field_bytes >= LARGE_BYTES

    @property
    def is_lean(self) -> bool:
        return self._link_field_bytes >= LEAN_FACTOR * LARGE_BYTES

    def zeros(self, *shape: int) -> Field:
        """With the lanes as one more axis."""
        return aligned_zeros(*shape, self.lanes, dtype=self.dtype)

    def new_links(self, stack: int = 1) -> Field:
        """A field of one matrix a link, or several such fields end to end."""
        return self.zeros(stack * self.sites, 4, self.group.link_size)

    def copy_links(self, links: Field) -> Field:
        """Unlike `links.copy()`, aligned for the kernels."""
        result = self.new_links()
        np.copyto(result, links)
        return result

    def new_algebra(self) -> Field:
        return self.zeros(self.sites, 4, self.group.algebra_size)

    def new_vectors(self, stack: int = 1) -> Field:
        """A colour vector on each site of one parity, or several such fields end to end."""
        return self.zeros(stack * self.sites // 2, self.group.vector_size)

    def borrow(self, *stacks: int) -> Loan:
        """Working memory: for each number, so many fields of links end to end."""
        return Loan(self.workspace, stacks, self.is_single)

    def unit_links(self) -> Field:
        links = self.new_links()
        links[:] = self.group.pack_links(np.eye(self.colors, dtype=complex))[:, None]
        return links

    @cached_property
    def points(self) -> Indices:
        """[site, lane]."""
        return number_in(self.size, self.layout.own_coordinates())

    @property
    def coordinates(self) -> Any:
        """[direction, site, lane]."""
        return np.array(np.unravel_index(self.points, self.size))

    @cached_property
    def link_numbers(self) -> Indices:
        """[site, direction, lane] to an index into a C-ordered [x, y, z, t, direction] array."""
        return 4 * self.points[:, None] + np.arange(4)[:, None]

    def to_lanes(self, by_point: Any) -> Any:
        """[point, ...] of the whole lattice to [site, ..., lane]."""
        result = aligned_zeros(self.sites, *by_point.shape[1:], LANES, dtype=by_point.dtype)
        for lane in range(LANES):
            result[..., lane] = by_point[self.points[:, lane]]
        return result

    def from_lanes(self, field: Field, out: Field | None = None) -> Field:
        """[site, ..., lane] to [point, ...]. Every rank gets the whole lattice."""
        result = np.empty((self.volume, *field.shape[1:-1])) if out is None else out
        for points, part in self.ranks.gather((self.points, field)):
            for lane in range(self.lanes):
                result[points[:, lane]] = part[..., lane]
        return result

    def pack(self, matrices: Matrices) -> Field:
        expected = (*self.size, 4, self.colors, self.colors)
        if matrices.shape != expected:
            raise InputError(f"the links have shape {matrices.shape}, not {expected}")
        by_point = np.asarray(matrices, np.complex128).reshape(self.volume, *expected[4:])
        return self.to_lanes(self.group.pack_links(by_point))

    def unpack(self, links: Field) -> Matrices:
        """Every rank gets the whole lattice."""
        matrices = self.group.unpack_links(self.from_lanes(links))
        return matrices.reshape(*self.size, *matrices.shape[1:])

    def route_to(self, points: Indices) -> Route:
        owners, places = self.layout.locate(coordinates_in(self.size, points))
        return Route(self.ranks, owners, places)

    def fetch(self, field: Field, route: Route) -> Field:
        """[point, ...] at the route's points. A field of half the sites has those of one parity."""
        return route.fetch(field[self._rows(field, route)])

    def put(self, field: Field, route: Route, values: Field) -> None:
        """The reverse of `fetch`."""
        field[self._rows(field, route)] = route.deliver(values)

    def _rows(self, field: Field, route: Route) -> tuple[Any, ...]:
        sites, lanes = np.divmod(route.indices, LANES)
        return sites >> (len(field) < self.sites), ..., lanes

    def _share_route(self, parity: int | None) -> Route:
        if parity not in self._share_routes:
            share = self.ranks.share(self.volume if parity is None else self.volume // 2)
            points = np.arange(share.start, share.stop)
            if parity is not None:
                # Neighbouring points along t have opposite parity: point // 2 numbers either half.
                points = 2 * points + (coordinates_in(self.size, 2 * points).sum(1) + parity) % 2
            self._share_routes[parity] = self.route_to(points)
        return self._share_routes[parity]

    def shard(self, field: Field, parity: int | None = None) -> Shard:
        """The field in point order, which depends neither on the CPU nor on the split."""
        shape = len(field) * LANES * self.ranks.size, *field.shape[1:-1]

        @contextmanager
        def own_rows() -> Iterator[Field]:
            if self.is_large and not self.halos and shape == (self.volume, 4, self.group.link_size):
                with self.borrow(1) as (memory,):
                    yield self.from_lanes(field, memory.reshape(shape))
            else:
                yield self.fetch(field, self._share_route(parity))

        return Shard(shape, own_rows)

    def fill(self, field: Field, by_point: Any, parity: int | None = None) -> Field:
        """From a stored `shard`, of which a rank reads only its share."""
        share = self.ranks.share(len(field) * LANES * self.ranks.size)
        self.put(field, self._share_route(parity), by_point[share.start : share.stop])
        return field
