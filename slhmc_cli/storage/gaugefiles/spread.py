"""Arrays whose rows are dealt out to the ranks in order. A lone process has them all."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...ranks import ALONE, Ranks, Route


@dataclass
class Spread:
    """`count` units of `unit` rows each; `rows` are those of this rank's share of the units."""

    rows: Any
    count: int
    ranks: Ranks
    unit: int = 1

    def route_to(self, numbers: Any) -> Route:
        return Route.to_shares(self.ranks, numbers, self.count, self.unit)

    def fetch(self, numbers: Any) -> Any:
        """These rows, wherever they are. All ranks must ask."""
        route = self.route_to(numbers)
        return route.fetch(self.rows[route.indices])


def own_points(size: Sequence[int], ranks: Ranks) -> Any:
    """Those of this rank's `Slab`, as indices into a C-ordered [x, y, z, t] array."""
    lines = ranks.share(math.prod(size[:3]))
    return np.arange(lines.start * size[3], lines.stop * size[3])


def own_coordinates(size: Sequence[int], ranks: Ranks) -> Any:
    """[direction, point]."""
    return np.array(np.unravel_index(own_points(size, ranks), size))


class Slab(Spread):
    """A rank's part of a gauge field, in whole lines along t: [point, direction, row, column]."""

    def __init__(self, size: Sequence[int], rows: Any, ranks: Ranks) -> None:
        super().__init__(rows, math.prod(size[:3]), ranks, size[3])
        self.size, self.colors, self.volume = tuple(size), rows.shape[-1], math.prod(size)

    @classmethod
    def of_whole(cls, links: Any) -> "Slab":
        rows = np.ascontiguousarray(links, np.complex128).reshape(-1, *links.shape[4:])
        return cls(links.shape[:4], rows, ALONE)

    def whole(self) -> Any:
        """For a lone process: [x, y, z, t, direction, row, column]."""
        return self.rows.reshape(*self.size, *self.rows.shape[1:])

    @property
    def coordinates(self) -> Any:
        return own_coordinates(self.size, self.ranks)

    def ahead(self, mu: int, nu: int, chosen: Any = slice(None)) -> Any:
        """U_ν(n + μ), for the chosen points n of this rank."""
        coordinates = self.coordinates[:, chosen]
        coordinates[mu] += 1
        route = self.route_to(np.ravel_multi_index(tuple(coordinates), self.size, mode="wrap"))
        return route.fetch(self.rows[route.indices, nu])

    def in_file_order(self) -> Any:
        """This rank's share of the sites, with x fastest, as a row of big-endian doubles each."""
        share = self.ranks.share(self.volume)
        coordinates = np.unravel_index(np.arange(share.start, share.stop), self.size, order="F")
        sites = self.fetch(np.ravel_multi_index(coordinates, self.size)).astype(">c16")
        return sites.reshape(len(share), 4 * self.colors**2).view(">f8")

    def total(self, values: Any) -> float:
        """Over all ranks. Numbers below 64 are cut into slices whose sums never round."""
        slices, rest = [], values * 2.0**14
        with np.errstate(invalid="ignore"):
            for _ in range(4):
                slices.append((whole := np.rint(rest)).sum())
                rest = (rest - whole) * 2.0**20
        return float(
            sum(np.sum(self.ranks.gather(slices), axis=0) / 2.0 ** (14 + 20 * np.arange(4)))
        )
