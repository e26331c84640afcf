"""The nearest matrices in SU(N) or U(N). Where there is none, that is an error."""

from ..backend import pointwise
from ..backend.groups.group import Field
from ..backend.layout.lattice import Lattice
from ..errors import RunError


class SingularProjection(RunError):
    """A matrix has no unique nearest element of the group."""

    @classmethod
    def of(cls, count: int) -> "SingularProjection":
        return cls(
            f"a layer, or HISQ's first level, cannot project {count} of its links onto the group, "
            "because the weighted sum of link and staples is singular; change the layer's weights, "
            "or start from another field"
        )


def unitarize(lattice: Lattice, out: Field, matrices: Field) -> None:
    if count := int(pointwise.unitarize(lattice, out, matrices)):
        raise SingularProjection.of(count)
