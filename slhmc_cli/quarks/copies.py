"""An operator's fields in single precision. Each is rounded when a solve first asks for it."""

from collections.abc import Callable

from ..backend.groups.group import Field
from ..backend.kernels.clover_blocks import invert_blocks
from ..backend.kernels.rounding import round_field
from ..backend.layout.lattice import Lattice
from ..backend.layout.single_lattice import SingleLattice


class Copies:
    """Where `lattice` is the operator's own, a field is its own copy."""

    def __init__(self, lattice: Lattice) -> None:
        self._rounds = lattice.layout.has_wide_sites and not lattice.is_single
        self.lattice = SingleLattice(lattice) if self._rounds else lattice
        self._memory: dict[object, Field] = {}
        self._versions: dict[object, float] = {}

    def forget(self) -> None:
        """The fields have changed."""
        self._versions.clear()

    def _made(
        self, key: object, shape: tuple[int, ...], version: float, make: Callable[[Field], object]
    ) -> Field:
        if key not in self._memory:
            self._memory[key] = self.lattice.zeros(*shape)
        if self._versions.get(key) != version:
            make(self._memory[key])
            self._versions[key] = version
        return self._memory[key]

    def of(self, field: Field, version: float = 0.0) -> Field:
        """The `version` is whatever else the field depends on, such as a mass."""
        if not self._rounds:
            return field
        shape = len(field) // 2, *field.shape[1:-1]
        return self._made(id(field), shape, version, lambda x: round_field(self.lattice, x, field))

    def inverse(self, blocks: Field, diagonal: float) -> Field:
        """(C + diagonal)⁻¹, from a copy of the clover term."""

        def make(out: Field) -> None:
            invert_blocks(self.lattice, out, self.lattice.zeros(len(blocks), 1), blocks, diagonal)

        return self._made("inverse", blocks.shape[:-1], diagonal, make)
