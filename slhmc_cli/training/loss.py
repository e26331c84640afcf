"""Losses of the form r²/2, where r is a mismatch between the effective and the target action.

"action" is the paper's: r = S_θ − S on the configuration after the Metropolis test. "difference" is
what that test sees: r = Δ(S_θ − S) between the trajectory's two ends. Both keep the trajectory's φ.
"robust" is asinh(2r) / 2 of the difference: a proposal is lost whether r is 5 or 50, and the few in
which the index of chiral quarks changes would otherwise decide the fit.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..actions.action import Action, Point
from ..actions.pseudofermion import AuxiliaryField
from ..backend.groups.group import Field
from ..network.weights import Parameter, slopes_for
from ..sampling.metropolis import Proposal


@dataclass(frozen=True)
class Sample:
    """r = S_θ(links[0]) − S_θ(links[1]) − target; `links[1]` may be absent."""

    links: Field
    pseudofermions: Field
    target: float


class Trainable:
    """The vector θ of all parameters that are not frozen."""

    def __init__(self, parameters: Sequence[Parameter], l1: float = 0.0, l2: float = 0.0) -> None:
        self._parameters = [parameter for parameter in parameters if not parameter.frozen]
        # The penalty is l1 Σ|ρ| + l2 Σρ² over the layers' weights; c and β go free.
        self.is_weight = np.concatenate(
            [np.full(p.values.size, p.is_penalized) for p in self._parameters]
        )
        self.paces = np.concatenate([np.full(p.values.size, p.pace) for p in self._parameters])
        self.l1, self.l2 = l1 * self.is_weight, l2 * self.is_weight

    @property
    def theta(self) -> Field:
        return np.concatenate([parameter.values.ravel() for parameter in self._parameters])

    @theta.setter
    def theta(self, values: Field) -> None:
        for parameter in self._parameters:
            own, values = np.split(values, [parameter.values.size])
            parameter.values[...] = own.reshape(parameter.values.shape)

    def penalty(self) -> float:
        return float(self.l1 @ np.abs(self.theta) + self.l2 @ self.theta**2)

    def penalty_slope(self) -> Field:
        return self.l1 * np.sign(self.theta) + 2 * self.l2 * self.theta

    def slope_of(self, action: Action, links: Field, out: Field) -> Field:
        """∂S/∂θ. `out` gets the gradient for the links."""
        action.gradient(Point(links), out, slopes := slopes_for(self._parameters))
        return np.concatenate([slopes[parameter].ravel() for parameter in self._parameters])


class Objective(Trainable):
    """The loss as a function of θ."""

    def __init__(
        self,
        loss: str,
        effective: Action,
        parameters: Sequence[Parameter],
        pseudofermions: Sequence[AuxiliaryField],
        l1: float = 0.0,
        l2: float = 0.0,
    ) -> None:
        super().__init__(parameters, l1, l2)
        self.loss, self._effective, self.lattice = loss, effective, effective.lattice
        self._pseudofermions = [phi.field for phi in pseudofermions]
        self.parity = pseudofermions[0].parity if pseudofermions else 0

    def sample(self, start: Field, end: Field, proposal: Proposal, accepted: bool) -> Sample:
        before, after = proposal.action_before, proposal.action_after
        if self.loss != "action":
            links, target = [end, start], after - before
        else:
            links, target = ([end], after) if accepted else ([start], before)
        return Sample(np.array(links), np.array(self._pseudofermions), target)

    def blank_sample(self, target: float) -> Sample:
        """With fields of the right shapes."""
        links = [self.lattice.new_links()] * (1 + (self.loss != "action"))
        return Sample(np.array(links), np.array(self._pseudofermions), target)

    def residual(self, sample: Sample) -> float:
        mismatch = self._mismatch(sample)
        return math.asinh(2 * mismatch) / 2 if self.loss == "robust" else mismatch

    def _mismatch(self, sample: Sample) -> float:
        self._load(sample)
        values = [self._effective.value(Point(links)) for links in sample.links]
        return values[0] - sum(values[1:]) - sample.target

    def slope(self, sample: Sample) -> Field:
        """∂r/∂θ."""
        self._load(sample)
        with self.lattice.borrow(1) as (force,):
            slopes = [self.slope_of(self._effective, links, force) for links in sample.links]
        damping = math.hypot(1, 2 * self._mismatch(sample)) if self.loss == "robust" else 1.0
        return (slopes[0] - sum(slopes[1:])) / damping

    def _load(self, sample: Sample) -> None:
        for field, saved in zip(self._pseudofermions, sample.pseudofermions, strict=True):
            np.copyto(field, saved)
