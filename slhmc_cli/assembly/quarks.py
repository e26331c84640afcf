"""A kind of quark with its numbers, and its solver in whichever precision is asked for."""

from typing import Any

from ..backend.groups.group import Field
from ..backend.layout.lattice import Lattice
from ..quarks.effort import Effort
from ..spec.quark_keys import OperatorSpec
from .lookup import code_of, named_code


class Quarks:
    def __init__(self, lattice: Lattice, spec: OperatorSpec, effort: Effort) -> None:
        """`lattice` is that of double precision."""
        self.lattice, self.spec, self.effort = lattice, spec, effort
        self._values: dict[str, Field] = {}
        self._solvers: dict[Lattice, Any] = {}

    def solver(self, lattice: Lattice) -> Any:
        """A `Solver`, or a chiral quark. Those of all precisions share their parameters' arrays."""
        if lattice not in self._solvers:
            spec, options, signs = self.spec, self.spec.options(), self.spec.signs
            if spec.kind.family.is_chiral:
                solver = code_of(spec.kind)(lattice, signs, effort=self.effort, **options)
            else:
                operator = code_of(spec.kind)(lattice, signs, **options)
                like = next(iter(self._solvers.values()), None)
                solver = named_code(spec.kind.solver)(operator, self.effort, like)
            for name, own in solver.operator.parameters.items():
                own.values = self._values.setdefault(name, own.values)
            self._solvers[lattice] = solver
        return self._solvers[lattice]
