"""Susceptibilities and Binder cumulants, as functions of the means of a few powers."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..spec.schema import LatticeSpec
from ..storage.chainstore import Columns
from .gamma import Series

FLUCTUATING = "plaquette", "polyakov_abs", "chiral_condensate"
USUAL_BINDER = "polyakov_binder"


@dataclass(frozen=True)
class Moments:
    """Of a column less a `centre` near its mean: its own powers would cancel to nothing."""

    name: str
    centre: float
    lattice: LatticeSpec

    def powers(self, columns: Columns) -> Series | None:
        """[row, power], if the columns have what is needed."""
        series, centre = columns[self.name], self.centre
        if self.name != "chiral_condensate":
            return (series - centre)[:, None] ** np.arange(1, 5)
        # The square of a noisy estimate is biased; products of different vectors are not.
        if (square := columns.get(f"{self.name}_squared")) is None or np.isnan(square).all():
            return None
        return np.column_stack([series - centre, square - 2 * centre * series + centre**2])

    def _susceptibility(self, m1: Series, m2: Series, *higher: Series) -> Series:
        slices = self.lattice.size[3] if self.name == "polyakov_abs" else 1
        return self.lattice.volume // slices * (m2 - m1**2)

    @staticmethod
    def _central_binder(m1: Series, m2: Series, m3: Series, m4: Series) -> Series:
        return (m4 - 4 * m1 * m3 + 6 * m1**2 * m2 - 3 * m1**4) / (m2 - m1**2) ** 2

    def _usual_binder(self, m1: Series, m2: Series, m3: Series, m4: Series) -> Series:
        c = self.centre
        fourth = m4 + 4 * c * m3 + 6 * c**2 * m2 + 4 * c**3 * m1 + c**4
        return fourth / (m2 + 2 * c * m1 + c**2) ** 2

    def functions(self) -> dict[str, Callable[..., Series]]:
        """V ⟨δO²⟩, ⟨δO⁴⟩ / ⟨δO²⟩² and, of the Polyakov loop, ⟨|L|⁴⟩ / ⟨|L|²⟩²."""
        found: dict[str, Callable[..., Series]] = {
            f"{self.name}_susceptibility": self._susceptibility
        }
        if self.name != "chiral_condensate":
            found[f"{self.name}_binder"] = self._central_binder
        return found | ({USUAL_BINDER: self._usual_binder} if self.name == "polyakov_abs" else {})
