"""Pseudofermion actions: S = c Σ φ† f(K) φ, with each f a sum of partial fractions."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
from numpy.random import Generator

from ..backend.group import Field
from ..network.weights import Parameter
from .action import Action
from .rational import PartialFractions, approximate, approximate_within
from .staggered import LARGEST_EIGENVALUE, Staggered


@dataclass(frozen=True)
class Determinant:
    """det(M)^power: M = K + mass², or Hasenbusch's ratio (K + mass²) / (K + heavier²)."""

    mass: float
    power: float
    heavier: float | None = None

    def fractions(self, power: float, error: float, order: int | None = None) -> PartialFractions:
        """M^power as a function of K: of the given order, or else within the relative error."""
        square = self.mass**2
        low, high = square, square + LARGEST_EIGENVALUE
        if self.heavier is not None:
            low, high = low / self.heavier**2, high / (self.heavier**2 + LARGEST_EIGENVALUE)
        if power == -1:
            in_m = PartialFractions(0.0, np.ones(1), np.zeros(1))
        elif order is None:
            in_m = approximate_within(power, low, high, error)
        else:
            in_m = approximate(power, low, high, order)
        if self.heavier is None:
            return replace(in_m, shifts=in_m.shifts + square)
        # r / (M + s) = r / (1 + s) · [1 + (heavier² − shift) / (K + shift)]
        scaled, gap = in_m.residues / (1 + in_m.shifts), self.heavier**2 - square
        shifts = (square + in_m.shifts * self.heavier**2) / (1 + in_m.shifts)
        residues = scaled * gap / (1 + in_m.shifts)
        return PartialFractions(in_m.constant + scaled.sum(), residues, shifts)


def determinants(mass: float, flavors: int, hasenbusch: Sequence[float] = ()) -> list[Determinant]:
    """The factors of det(K + mass²)^(flavors/4)."""
    whole, rest = divmod(flavors, 4)
    powers = [1.0] * whole + [rest / 4] * (rest > 0)
    masses = [mass, *sorted(heavier for heavier in hasenbusch if heavier > mass)]
    pairs = list(zip(masses, [*masses[1:], None], strict=True))
    return [Determinant(light, power, heavy) for power in powers for light, heavy in pairs]


class Pseudofermion:
    """The field φ on even sites that stands for one determinant."""

    def __init__(self, operator: Staggered, determinant: Determinant, error: float) -> None:
        self.determinant, self._operator, self._error = determinant, operator, error
        self.field = operator.lattice.new_vectors()

    def _draw_noise(self, generator: Generator, parity: int) -> None:
        noise = generator.normal(0.0, 0.5**0.5, self.field.size)
        self._operator.lattice.fill(self.field, noise, parity)

    def refresh(self, generator: Generator) -> None:
        """Draw φ with weight exp(−φ† M^−power φ), on the links that the operator holds."""
        operator, determinant = self._operator, self.determinant
        if determinant.power == 1 and determinant.heavier is None:
            self._draw_noise(generator, parity=1)
            from_odd = operator.to_even(self.field)
            self._draw_noise(generator, parity=0)
            self.field *= determinant.mass
            self.field -= from_odd
            return
        root = determinant.fractions(determinant.power / 2, self._error)
        self._draw_noise(generator, parity=0)
        solutions = operator.solve_tightly(self.field, root.shifts)
        self.field *= root.constant
        for residue, solution in zip(root.residues, solutions, strict=True):
            self.field += residue * solution


@dataclass(frozen=True)
class Term:
    """φ† f(K) φ. The force may use a cheaper f than the value: the Metropolis test corrects it."""

    pseudofermion: Pseudofermion
    for_value: PartialFractions
    for_force: PartialFractions
    # For each pole, the row of the action's `scale` that multiplies it.
    rows: Any = 0


def with_extra_poles(term: Term, masses: Sequence[float]) -> Term:
    """Add Σ_j c_j / (K + M_j²), with c_j in row j of the scale. All poles share one solve."""
    own = term.for_force
    shifts, residues = (
        np.append(own.shifts, np.square(masses)),
        np.append(own.residues, np.ones(len(masses))),
    )
    rows, order = (
        np.append(np.zeros(len(own.shifts), int), np.arange(len(masses)) + 1),
        np.argsort(shifts),
    )
    merged = PartialFractions(own.constant, residues[order], shifts[order])
    return Term(term.pseudofermion, merged, merged, rows[order])


class FermionAction(Action):
    replayable = True

    def __init__(
        self,
        operator: Staggered,
        terms: Sequence[Term],
        force_tolerance: float,
        scale: Parameter | None = None,
    ) -> None:
        self.lattice, self._operator = operator.lattice, operator
        self._terms, self._force_tolerance = terms, force_tolerance
        self._scale = scale or Parameter(["scale"], [1.0], frozen=True)
        operator.reserve(max(len(term.for_force.shifts) for term in terms))

    def _forms(self, term: Term, fractions: PartialFractions, solutions: list[Field]) -> Field:
        """The part of the action that each row of the scale multiplies."""
        dot, field = self._operator.dot, term.pseudofermion.field
        poles = fractions.residues * [dot(field, solution) for solution in solutions]
        forms = np.bincount(np.broadcast_to(term.rows, len(poles)), poles)
        forms[0] += fractions.constant * dot(field, field)
        return cast(Field, forms)

    def value(self, links: Field) -> float:
        self._operator.load(links)
        total = 0.0
        for term in self._terms:
            solutions = self._operator.solve_tightly(
                term.pseudofermion.field, term.for_value.shifts
            )
            total += (self._forms(term, term.for_value, solutions) @ self._scale.values).item()
        return total

    def gradient(self, links: Field, out: Field, train: bool = False) -> None:
        operator = self._operator
        operator.load(links)
        accumulate = False
        for term in self._terms:
            field, fractions = term.pseudofermion.field, term.for_force
            solutions = operator.solve(field, fractions.shifts, self._force_tolerance)
            factors = fractions.residues * self._scale.values[term.rows, 0]
            for factor, solution in zip(factors.tolist(), solutions, strict=True):
                operator.gradient(out, solution, factor, accumulate)
                accumulate = True
            if train and not self._scale.frozen:
                self._scale.gradient[:, 0] += self._forms(term, fractions, solutions)

    def refresh(self, links: Field, generator: Generator) -> None:
        self._operator.load(links)
        for term in self._terms:
            term.pseudofermion.refresh(generator)
