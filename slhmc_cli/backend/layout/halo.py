"""From what a kernel reads of its neighbours to the tables and buffers of its exchanges.

Exactly those elements are sent, each straight from its owner. One kernel runs at a time, so all
share one *arena* of buffers.
"""

import json
from collections.abc import Callable
from dataclasses import astuple, dataclass, field
from functools import cache, partial
from typing import Any

import numpy as np

from ...ranks import Ranks, Route
from .alignment import aligned_zeros, words_of
from .lanes import Layout, Surroundings
from .tiling import Indices
from .wire import VECTOR_BYTES, Board, Channel

# A plan starts with the tables of neighbours.
_TABLES = 2


@dataclass
class Footprint:
    """Of a field whose elements have `size` vectors. See `grid.Stored` for the rest."""

    is_wide: bool
    is_half: bool
    per_site: int
    size: int
    # The offset, the parity of the sites that read there or None for both, the stack and the slot.
    reads: set[tuple[tuple[int, ...], int | None, int, int]] = field(default_factory=set)
    # Whether the `Reach` of a call adds to those.
    is_roaming: bool = False


@dataclass(frozen=True)
class Reach:
    """What the roaming places of one call read, and the most steps that they are from a start."""

    # The offset and the slot.
    reads: frozenset[tuple[tuple[int, ...], int]]
    depth: int


@dataclass
class Needs:
    """Of one kernel. As text they are part of its code, so one from the cache can tell them too."""

    # The most steps that it takes from a site, and from a wide site.
    depths: list[int] = field(default_factory=lambda: [0] * _TABLES)
    # The rest of its plan: a channel for each footprint, and a rim for each list of channels.
    entries: list[Footprint | list[int]] = field(default_factory=list)

    def add(self, entry: Footprint | list[int]) -> int:
        self.entries.append(entry)
        return _TABLES + len(self.entries) - 1

    def as_text(self) -> str:
        entries = [
            entry if isinstance(entry, list) else json.dumps(astuple(entry), default=_listed)
            for entry in self.entries
        ]
        return json.dumps([self.depths, entries])


def _listed(reads: set[Any]) -> list[Any]:
    return sorted(reads, key=str)


@dataclass(frozen=True)
class _Exchange:
    route: Route
    positions: Any
    # For each pair of sites, whether either reads a ghost.
    rim: Any
    element_bytes: int


def _find_exchange(
    layout: Layout,
    ranks: Ranks,
    surroundings: Callable[[int, bool], Surroundings],
    text: str,
    depth: int,
    reach: Reach | None,
) -> _Exchange:
    """For a `Footprint` as text, in a kernel that takes up to `depth` steps."""
    is_wide, is_half, per_site, size, reads, is_roaming = json.loads(text)
    if is_roaming:
        assert reach
        reads += [(offset, None, 0, slot) for offset, slot in reach.reads]
    around = surroundings(depth, is_wide)
    sites, lanes = layout.sites >> is_wide, layout.lanes << is_wide
    stacks = 1 + max(stack for _, _, stack, _ in reads)
    is_read = np.zeros((stacks, per_site, max(1, len(around.owners))), bool)
    rim = np.zeros(sites // 2, np.int32)
    for offset, parity, stack, slot in reads:
        starts = ends = np.arange(sites) if parity is None else np.arange(parity, sites, 2)
        for mu, length in enumerate(offset):
            for _ in range(abs(length)):
                ends = around.neighbours[ends, mu + 4 * (length < 0)] // lanes
        is_read[stack, slot, ends[ends >= sites] - sites] = True
        rim[starts[ends >= sites] >> 1] = 1
    stack, slot, ghost = np.nonzero(is_read)
    owners, rows = around.owners[ghost], around.sites[ghost] >> is_half
    indices = (stack * (sites >> is_half) + rows) * per_site + slot
    order = np.lexsort((indices, owners))
    positions = np.zeros(is_read.shape, np.int32)
    positions[is_read] = np.argsort(order)
    route = Route(ranks, owners[order], indices[order])
    return _Exchange(route, positions, rim, size * VECTOR_BYTES)


def _messages(counts: Indices, start: int, element_bytes: int) -> Indices:
    peers = np.flatnonzero(counts)
    lengths = counts[peers] * element_bytes
    offsets = start + np.cumsum(lengths) - lengths
    return np.append(len(peers), np.column_stack([peers, offsets, lengths // 8]))


class Halos:
    def __init__(self, layout: Layout, ranks: Ranks) -> None:
        self._ranks, self._surroundings = ranks, cache(layout.surroundings)
        self._exchange = cache(partial(_find_exchange, layout, ranks, self._surroundings))
        self._plans: dict[Any, Indices] = {}
        self._kept: list[Any] = []
        self._buffers = {name: aligned_zeros(0) for name in Board._fields}
        self._buffers["traffic"] = ranks.traffic
        self.board = words_of([*self._buffers.values(), *ranks.native, 0])

    def _reserve(self, name: str, count: int) -> None:
        if count > self._buffers[name].nbytes:
            self._buffers[name] = buffer = aligned_zeros(count, dtype=np.uint8)
            self.board[Board._fields.index(name)] = buffer.ctypes.data

    def _channel(self, exchange: _Exchange, start: int) -> tuple[Indices, int]:
        """With its buffers from this offset on, and the offset at which they end."""
        route, each = exchange.route, exchange.element_bytes
        middle = start + int(route.wanted.sum()) * each
        channel = Channel[Any](
            positions=exchange.positions,
            ghosts=exchange.positions.shape[-1],
            received_at=start,
            offered=route.indices,
            offered_count=len(route.indices),
            offered_at=middle,
            incoming=_messages(route.wanted, start, each),
            outgoing=_messages(route.offered, middle, each),
        )
        self._kept.append(channel)
        return words_of(channel), middle + len(route.indices) * each

    def _plan(self, needs: str, reach: Reach | None) -> Indices:
        depths, entries = json.loads(needs)
        if reach:  # A kernel with one takes steps on one kind of site only.
            depths = [depth and max(depth, reach.depth) for depth in depths]
        tables = [
            depth and self._surroundings(depth, bool(wide)).neighbours
            for wide, depth in enumerate(depths)
        ]
        exchanges: dict[int, _Exchange] = {}
        end, requests = 0, 1
        for number, entry in enumerate(entries, _TABLES):
            if isinstance(entry, list):
                tables.append(np.max([exchanges[channel].rim for channel in entry], axis=0))
                continue
            is_wide = json.loads(entry)[0]
            exchange = exchanges[number] = self._exchange(entry, depths[is_wide], reach)
            channel, end = self._channel(exchange, end)
            tables.append(channel)
            requests += int(np.count_nonzero([exchange.route.wanted, exchange.route.offered]))
        self._reserve("arena", end)
        self._reserve("requests", requests * self._ranks.native.request_bytes)
        self._reserve("statuses", requests * self._ranks.native.status_bytes)
        self._kept.append(tables)
        return words_of(tables)

    def prepare(self, kernel: Any, needs: Callable[[], str], reach: Reach | None) -> None:
        """Point the board at this kernel's plan. Making that, on first use, is collective."""
        if (key := (kernel, reach)) not in self._plans:
            self._plans[key] = self._plan(needs(), reach)
        self.board[Board._fields.index("plan")] = self._plans[key].ctypes.data
