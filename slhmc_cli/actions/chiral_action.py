"""Pairs of domain-wall or overlap flavours: S = c Σ |D(m)⁻¹ D(m') φ|², with φ in four dimensions.

m' is a Hasenbusch mass, or else 1, for which D is the identity. Any chiral operator can act on the
same φ, which is how a short wall stands in for a long one or for the overlap operator.
"""

from collections.abc import Sequence

import numpy as np
from numpy.random import Generator

from ..backend.groups.group import Field
from ..backend.kernels.noise import draw_normal
from ..network.weights import NO_SLOPES, Parameter, Slopes
from ..quarks.chiral import ChiralQuark
from ..quarks.solver import TIGHT_TOLERANCE
from .action import Action, Point
from .pseudofermion import AuxiliaryField

# A fit needs more than a force does, and less than the Metropolis test.
_LOOSEST_SLOPE, _LOOSEST_FITTED_VALUE = 1e-4, 1e-7


class ChiralPseudofermion(AuxiliaryField):
    operator: ChiralQuark

    def __init__(self, operator: ChiralQuark, species: int, mass: float, heavier: float) -> None:
        super().__init__(operator, species)
        self.mass, self.heavier, self.is_ratio = mass, heavier, heavier < 1

    def refresh(self, generator: Generator) -> float:
        """φ = D(m')⁻¹ D(m) ξ, on the links that the operator holds. Returns its action, |ξ|²."""
        operator = self.operator
        noise = draw_normal(operator.lattice, self.field, generator, 0.5**0.5)
        action = operator.dot(noise, noise)
        noise += (self.mass - self.heavier) * operator.propagate(
            noise, self.heavier, TIGHT_TOLERANCE
        )
        return action


class ChiralAction(Action):
    def __init__(
        self,
        operator: ChiralQuark,
        fields: Sequence[ChiralPseudofermion],
        force_tolerance: float,
        masses: Sequence[float] | None = None,
        scale: Parameter | None = None,
        mass_factors: Parameter | None = None,
        for_force: ChiralQuark | None = None,
    ) -> None:
        """An effective action, and only that, has `masses` of its own for the species.

        The force may come from a cheaper operator than the value: the Metropolis test corrects it.
        """
        self._for_force = for_force or operator
        self.lattice, self._operator, self._fields = operator.lattice, operator, fields
        self._force_tolerance, self._masses = force_tolerance, masses
        self._scale = scale or Parameter(["scale"], [1.0], frozen=True)
        self._mass_factors, self._image = mass_factors, operator.new_vectors()

    def _plain_mass(self, phi: ChiralPseudofermion) -> float:
        return self._masses[phi.species] if self._masses else phi.mass

    def _solve(
        self, operator: ChiralQuark, phi: ChiralPseudofermion, tolerance: float
    ) -> tuple[Field, Field, float]:
        """χ = φ + (m' − m) G φ, with G φ and m' − m."""
        factor = self._mass_factors.values.item(phi.species) if self._mass_factors else 1.0
        mass = factor * self._plain_mass(phi)
        field = operator.taken(phi.field)
        propagated = operator.propagate(field, mass, tolerance)
        np.multiply(propagated, phi.heavier - mass, out=self._image)
        self._image += field
        return self._image, propagated, phi.heavier - mass

    def value(self, point: Point) -> float:
        self._operator.load(point.links)
        fitted = max(min(self._force_tolerance, _LOOSEST_FITTED_VALUE), TIGHT_TOLERANCE)
        tolerance = fitted if self._masses else TIGHT_TOLERANCE
        images = (self._solve(self._operator, phi, tolerance)[0] for phi in self._fields)
        return self._scale.values.item() * sum(self._operator.dot(chi, chi) for chi in images)

    def gradient(self, point: Point, out: Field, slopes: Slopes = NO_SLOPES) -> None:
        operator, scale, tolerance = self._for_force, self._scale, self._force_tolerance
        if slopes:
            tolerance = min(tolerance, _LOOSEST_SLOPE)
        operator.load(point.links)
        for k, phi in enumerate(self._fields):
            chi, propagated, gap = self._solve(operator, phi, tolerance)
            factor = 2 * scale.values.item()
            back = operator.pull_back(out, chi, factor * gap, k > 0, slopes)
            if scale in slopes:
                slopes[scale][:] += operator.dot(chi, chi)
            if self._mass_factors and self._mass_factors in slopes:
                slope = operator.dot(chi, propagated) + gap * operator.dot(back, propagated)
                slopes[self._mass_factors][phi.species] -= factor * slope * self._plain_mass(phi)

    def refresh(self, point: Point, generator: Generator) -> None:
        self.refreshed_value(point, generator)

    def refreshed_value(self, point: Point, generator: Generator) -> float:
        """Only the target action draws, and then needs no solve for its value."""
        self._fields[0].operator.load(point.links)
        return sum(phi.refresh(generator) for phi in self._fields)
