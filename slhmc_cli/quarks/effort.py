"""What solvers share: their limits, their counts, and the choices that a chain keeps to."""

from dataclasses import dataclass, field
from typing import NamedTuple

# In iterations of double precision: one in single, and one in mixed precision.
SINGLE_WORK, MIXED_WORK = 0.47, 0.6


@dataclass
class Effort:
    """The most iterations that a solve may take, and how many all solves have taken."""

    most_iterations: int = 20_000
    # That of `md.solver`.
    method: str = "auto"
    iterations: int = 0
    # The same, with each counted by what it costs.
    work: float = 0.0
    # For each system of a trajectory, whether multigrid solves it. The first solve decides that,
    # and later ones keep to it, so that the way back would be solved like the way there.
    choices: dict[str, bool] = field(default_factory=dict)


class Moment(NamedTuple):
    """Where links are on a trajectory, for which any one object stands."""

    trajectory: object
    time: float = 0.0
