"""What domain-wall and overlap quarks share: D(m) = (1 + m)/2 + (1 − m)/2 γ5 ε(H) on all sites.

Everything follows from the propagator G(m) = (D(m)⁻¹ − 1) / (1 − m), since
D(m)⁻¹ D(m') = 1 + (m' − m) G(m), D(1) = 1 and dG/dm = −G².
"""

from abc import abstractmethod
from collections.abc import Iterator, Mapping
from typing import Any, Self

from ..backend.groups.group import Field
from ..backend.kernels.bases import real_dot
from ..backend.layout.lattice import Lattice
from ..network.weights import Parameter, Slopes
from .effort import Effort
from .solver import TIGHT_TOLERANCE, LinearSolver, Method, Solver
from .spinors import SpinorQuark


def add_slopes(
    slopes: Slopes, parameters: Mapping[str, Parameter], found: Mapping[str, Any], factor: float
) -> None:
    """Add factor times each gradient that was `found`, where that parameter's is wanted."""
    for name, slope in found.items():
        if parameters[name] in slopes:
            slopes[parameters[name]][:, 0] += factor * slope


class ChiralQuark(SpinorQuark):
    """It is its own solver. Returned vectors are overwritten by the next call of their method."""

    parities = (None,)

    def __init__(self, lattice: Lattice, effort: Effort | None) -> None:
        super().__init__(lattice)
        self.effort = effort or Effort()

    @property
    def operator(self) -> Self:
        return self

    def dot(self, left: Field, right: Field) -> float:
        return real_dot(self.lattice, left, right)

    @abstractmethod
    def propagate(
        self, source: Field, mass: float, tolerance: float, method: Method = LinearSolver.solve_one
    ) -> Field:
        """G(mass) source. A quark that cannot use the `method` for a tight solve has a `noise`."""

    @abstractmethod
    def pull_back(
        self, out: Field, left: Field, factor: float, accumulate: bool, slopes: Slopes
    ) -> Field:
        """out = factor · (the gradient of Re ⟨left, G source⟩ for the links), or out += that.

        G and the source are those of the last `propagate`. With any `slopes`, also add to those
        of its own `parameters`, and return G† left.
        """

    def propagator(
        self,
        mass: float,
        source: Field,
        parity: int | None = None,
        method: Method = LinearSolver.solve_one,
    ) -> Iterator[tuple[float, Field]]:
        yield 1.0, self.propagate(source, mass, TIGHT_TOLERANCE, method)


AnySolver = Solver | ChiralQuark
