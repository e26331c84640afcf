"""An operator's fields in less precision. Each is rounded when a solve first asks for it."""

from collections.abc import Callable
from functools import partial

from ..backend.groups.group import Field
from ..backend.kernels.clover_blocks import invert_blocks
from ..backend.kernels.packed_links import new_packed, pack_lined_up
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
        self, key: object, new: Callable[[], Field], version: float, make: Callable[[Field], object]
    ) -> Field:
        if key not in self._memory:
            self._memory[key] = new()
        if self._versions.get(key) != version:
            make(self._memory[key])
            self._versions[key] = version
        return self._memory[key]

    def of(self, field: Field, version: float = 0.0) -> Field:
        """The `version` is whatever else the field depends on, such as a mass."""
        if not self._rounds:
            return field
        new = partial(self.lattice.zeros, len(field) // 2, *field.shape[1:-1])
        return self._made(id(field), new, version, lambda x: round_field(self.lattice, x, field))

    def packed(self, lined_up: Field, largest: float = 1.0, version: float = 0.0) -> Field:
        """In 16 bits, and divided by `largest`, which bounds twice its entries."""

        def make(out: Field) -> None:
            pack_lined_up(self.lattice, out, self.of(lined_up, version), 1 / largest)

        return self._made((id(lined_up), 16), partial(new_packed, self.lattice), version, make)

    def inverse(self, blocks: Field, diagonal: float) -> Field:
        """(C + diagonal)⁻¹, from a copy of the clover term."""

        def make(out: Field) -> None:
            invert_blocks(self.lattice, out, self.lattice.zeros(len(blocks), 1), blocks, diagonal)

        return self._made(
            "inverse", partial(self.lattice.zeros, *blocks.shape[:-1]), diagonal, make
        )
