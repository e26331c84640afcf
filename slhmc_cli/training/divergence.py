"""Noticing that training has run away, and remembering the weights from before it did."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..backend.groups.group import Field

# The loss of the starting weights is averaged over this many samples.
BASELINE_SAMPLES = 20
_LARGEST_GROWTH = 30.0
_LARGEST_JUMP = 1.0


class DivergenceWatch:
    def __init__(self, theta: Field) -> None:
        self.last_good = theta
        self._baseline = self._recent = 0.0

    def add_baseline(self, loss: float) -> None:
        self._baseline = max(self._baseline, loss)

    def verdict(self, loss: float, theta: Field, updated: Field, bounded: bool) -> str | None:
        """Why training must stop, given the loss at `theta` and the weights that follow it.

        An optimizer whose steps are `bounded` by a test of the loss may move as far as it likes.
        """
        if not (np.isfinite(loss) and np.isfinite(updated).all()):
            return "the loss or a weight is no longer finite"
        if not bounded and (jump := np.abs(updated - theta).max()) > _LARGEST_JUMP:
            return f"one step moved a weight by {jump:.3g}"
        usual = max(self._baseline, 1.0)
        self._recent += 0.1 * (loss - self._recent)
        if self._recent > _LARGEST_GROWTH * usual:
            return f"the loss has grown to {self._recent:.3g} from at most {usual:.3g}"
        if max(loss, self._recent) <= usual:
            self.last_good = theta
        return None

    def state(self) -> dict[str, Any]:
        return {"last_good": self.last_good, "losses": np.array([self._baseline, self._recent])}

    def restore(self, state: Mapping[str, Any]) -> None:
        self.last_good = state["last_good"]
        self._baseline, self._recent = state["losses"].tolist()
