"""The nearest matrices in SU(N) or U(N). Where there is none, that is an error."""

from ..backend import pointwise
from ..backend.groups.group import Field
from ..backend.layout.lattice import Lattice
from ..errors import RunError


class SingularProjection(RunError):
    """A matrix has no unique nearest element of the group."""


def project(lattice: Lattice, out: Field, matrices: Field) -> None:
    if count := int(pointwise.project(lattice, out, matrices)):
        raise SingularProjection(
            f"an ape or hyp layer cannot project {count} of its links onto the group, because the "
            "weighted sum of link and staples is singular; change the layer's weights"
        )


def unitarize(lattice: Lattice, out: Field, matrices: Field) -> None:
    if count := int(pointwise.unitarize(lattice, out, matrices)):
        raise SingularProjection(
            f"an nhyp or fat7 layer, or HISQ's first level, cannot project {count} of its links "
            "onto U(N), because the weighted sum of link and staples is singular; change the "
            "weights, or start from another field"
        )
