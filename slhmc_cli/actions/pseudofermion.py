"""Pseudofermion actions: S = c Σ φ† f(K) φ, with each f a sum of partial fractions."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
from numpy.random import Generator

from ..backend.groups.group import Field, Matrices
from ..backend.kernels.noise import draw_normal
from ..network.weights import Parameter
from ..quarks.solver import Solver
from .action import Action
from .determinant import Determinant
from .rational import PartialFractions


class Pseudofermion:
    """The field φ on even sites that stands for one determinant."""

    def __init__(self, solver: Solver, determinant: Determinant, error: float) -> None:
        self.determinant, self._solver, self._error = determinant, solver, error
        self.operator, self.field = solver.operator, solver.operator.new_vectors()

    def assign(self, vectors: Matrices) -> None:
        """From the even sites of an array [x, y, z, t, …]."""
        own = vectors[tuple(self.operator.lattice.coordinates[:, 0::2])]
        np.copyto(self.field, self.operator.pack(own))

    def _draw_noise(self, generator: Generator, parity: int) -> None:
        draw_normal(self._solver.lattice, self.field, generator, 0.5**0.5, parity)

    def refresh(self, generator: Generator) -> None:
        """Draw φ with weight exp(−φ† R^−power φ), on the links that the operator holds."""
        solver, determinant = self._solver, self.determinant
        if determinant.power == 1 and determinant.heavier is None:
            self._draw_noise(generator, solver.operator.image_parity)
            from_image = solver.adjoint_image(self.field)
            self._draw_noise(generator, parity=0)
            self.field *= determinant.mass
            self.field += from_image
            return
        root = determinant.fractions(determinant.power / 2, self._error)
        self._draw_noise(generator, parity=0)
        solutions = solver.solve_tightly(self.field, root.shifts)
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
    def __init__(
        self,
        solver: Solver,
        terms: Sequence[Term],
        force_tolerance: float,
        scale: Parameter | None = None,
    ) -> None:
        self.lattice, self._solver, self._operator = solver.lattice, solver, solver.operator
        self.replayable = solver.operator.replayable
        self._terms, self._force_tolerance = terms, force_tolerance
        self._scale = scale or Parameter(["scale"], [1.0], frozen=True)
        solver.reserve(max(len(term.for_force.shifts) for term in terms))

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
            solutions = self._solver.solve_tightly(term.pseudofermion.field, term.for_value.shifts)
            total += (self._forms(term, term.for_value, solutions) @ self._scale.values).item()
        return total

    def gradient(self, links: Field, out: Field, train: bool = False) -> None:
        operator, solver = self._operator, self._solver
        operator.load(links)
        accumulate = False
        for term in self._terms:
            field, fractions = term.pseudofermion.field, term.for_force
            solutions = solver.solve(field, fractions.shifts, self._force_tolerance)
            factors = fractions.residues * self._scale.values[term.rows, 0]
            for factor, solution in zip(factors.tolist(), solutions, strict=True):
                # With X = (K + σ)⁻¹ φ, the change of φ† X is −2 Re ⟨M X, dM X⟩.
                operator.gradient(
                    out, solver.image(solution), solution, -2 * factor, accumulate, train
                )
                accumulate = True
            if train and not self._scale.frozen:
                self._scale.gradient[:, 0] += self._forms(term, fractions, solutions)

    def refresh(self, links: Field, generator: Generator) -> None:
        self._operator.load(links)
        for term in self._terms:
            term.pseudofermion.refresh(generator)
