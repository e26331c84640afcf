"""The Wilson operator on `batches` of sources, which are [pair, source, component, lane]."""

from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

from ..backend.groups.group import Field
from ..backend.kernels.batches import multiply_twisted, relax
from ..backend.kernels.noise import draw_normal
from ..backend.kernels.rounding import round_field, widen_field
from ..backend.kernels.spin_stencils import CloverSchur, WilsonSchur, with_sources
from ..backend.layout.lattice import Lattice
from ..backend.layout.single_lattice import SingleLattice
from .spinors import new_spinors


def flat(batch: Field) -> Field:
    """As a stencil takes it."""
    return batch.reshape(-1, *batch.shape[2:])


class Batches:
    """Working memory for solves, in single precision where the lattice allows it."""

    def __init__(self, double: Lattice) -> None:
        self.lattice = SingleLattice(double) if double.layout.has_wide_sites else double
        # The columns of a propagator.
        self.width = 4 * double.colors
        self._memory, self._one = self.lattice.zeros(0), new_spinors(self.lattice)

    def take(self, count: int, sources: int) -> Field:
        """So many batches, in the same memory as those that were taken before."""
        shape = count, len(self._one), sources, self._one.shape[1]
        if len(self._memory) < prod(shape):
            del self._memory
            self._memory = self.lattice.zeros(prod(shape))
        return self._memory[: prod(shape)].reshape(*shape, -1)

    def put(self, out: Field, field: Field) -> None:
        """Into one source of a batch, from either precision."""
        is_rounded = field.dtype == out.dtype
        out[:] = field if is_rounded else round_field(self.lattice, self._one, field)

    def get(self, out: Field, source: Field) -> Field:
        if out.dtype == source.dtype:
            np.copyto(out, source)
            return out
        np.copyto(self._one, source)
        return widen_field(self.lattice, out, self._one)

    def draw(self, batch: Field, seed: int) -> Field:
        """Noise that is the same in every run."""
        double, generator = self.lattice.double, np.random.default_rng(seed)
        field = new_spinors(double)
        for k in range(batch.shape[1]):
            self.put(batch[:, k], draw_normal(double, field, generator, parity=0))
        return batch


@dataclass(frozen=True)
class WilsonFields:
    """D in the precision of `Batches`: 4 + m, and for each parity its lined-up links, C and A⁻¹."""

    lattice: Lattice
    diagonal: float
    links: tuple[Field, ...]
    clover: tuple[Field, ...] = ()
    inverses: tuple[Field, ...] = ()

    def of_parity(self, parity: int) -> tuple[Any, ...]:
        clover = self.clover[parity] if self.clover else self.lattice.zeros(1, 1)
        return self.links[parity], clover, int(bool(self.clover)), self.diagonal

    def stencil(self, sources: int = 1) -> type[WilsonSchur]:
        return with_sources(CloverSchur if self.clover else WilsonSchur, sources)

    def parts(self, work: Field) -> tuple[Any, ...]:
        return *self.links, work, self.diagonal, *self.clover[:1], *self.inverses[1:]


@dataclass(frozen=True)
class TwistedSchur:
    """M + i twist γ5, with a batch of working memory."""

    fields: WilsonFields
    twist: float
    work: Field

    def apply(self, out: Field, source: Field) -> None:
        fields = self.fields
        arguments = flat(out), flat(source), *fields.parts(flat(self.work)), self.twist
        multiply_twisted(fields.stencil(out.shape[1]))(fields.lattice, *arguments)

    def odd_half(self, spare: Field, even: Field) -> Field:
        """Of the field on which D vanishes at the odd sites. It is left in the working memory."""
        self.apply(spare, even)
        factor = -1 if self.fields.clover else -1 / self.fields.diagonal
        return np.multiply(self.work, factor, out=self.work)

    def smooth(self, solution: Field, source: Field, steps: int) -> None:
        fields, sources = self.fields, solution.shape[1]
        parts = *fields.links, flat(self.work), fields.diagonal, *fields.inverses
        arguments = flat(solution), flat(source), *parts, self.twist, steps
        relax(fields.stencil(sources))(fields.lattice, *arguments)
