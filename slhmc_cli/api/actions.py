"""The actions of a run."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..actions import action
from ..actions.action import Point
from ..actions.bias import Bias
from ..actions.potential import Potential
from ..actions.pseudofermion import AuxiliaryField
from ..assembly.theory import Theory
from ..backend.groups.group import Matrices
from ..errors import InputError, warn_caller
from ..execution.context import Context
from ..network.weights import Parameter, slopes_for
from ..spec.flow_rules import unstable_layers
from ..spec.runfile import parse_run
from ..spec.schema import ThermalizeSpec
from ..workflow.inputs import take_in
from ..workflow.run import find_run
from .session import Warner
from .wrapper import Gradients, Model


class Action(Model):
    def __init__(
        self,
        inner: action.Action,
        parameters: Mapping[str, Parameter],
        unset: Sequence[AuxiliaryField] = (),
    ) -> None:
        """`unset` are its pseudofermions, for as long as nobody has given them values."""
        super().__init__(inner.lattice, parameters)
        self._action, self._unset = inner, unset

    def _pack_for_quarks(self, links: Matrices) -> Point:
        if self._unset:
            warn_caller(
                "the pseudofermions are still zero, so the quarks' term is missing; call "
                "draw_pseudofermions or set_pseudofermions first"
            )
        return Point(self._pack(links))

    def __call__(self, links: Matrices) -> float:
        return float(self._action.value(self._pack_for_quarks(links)))

    def gradients(self, links: Matrices) -> Gradients:
        gradient, slopes = self._lattice.new_links(), slopes_for(self._parameters.values())
        self._action.gradient(self._pack_for_quarks(links), gradient, slopes)
        return self._gradients(links, gradient, slopes)

    def pullback(self, links: Matrices, gradient: float) -> Gradients:
        """The gradients of a function of the action, given its derivative."""
        own = self.gradients(links)
        return Gradients(gradient * own.links, {k: gradient * v for k, v in own.weights.items()})


class Actions:
    """A run's `target` and `effective` actions, which share their pseudofermions.

    `run` is a run file, a run directory, or a dictionary like a run file. The effective action has
    the trained weights if there are any, and is None without an [effective] table. So is `slmc`.

    `charge` is q, and `bias` is V(q). Both are None until the run's [bias] is trained, but a table
    that names its layers has a `charge` from the start, with a scale of 1.
    """

    def __init__(self, run: Path | str | Mapping[str, Any]) -> None:
        context = Context(Warner(), threads=1)
        if isinstance(run, Mapping):
            # An action needs no start field.
            spec, sources = take_in(
                replace(parse_run(dict(run)), thermalize=ThermalizeSpec()), Path()
            )
            self._theory = Theory(spec, context, sources.__getitem__)
            trained, gluonic, bias = None, None, spec.bias
            for warning in unstable_layers(spec.networks(), spec):
                context.warn_once(warning)
        else:
            found = find_run(Path(run))
            found.announce(context, found.trained_networks())
            spec, trained, gluonic = found.spec, found.trained_weights(), found.trained("slmc")
            self._theory = Theory(spec, context, found.find_input)
            bias = found.trained_bias() or spec.bias
        md = replace(spec.md.exact(), hasenbusch=())
        self._unset = list(self._theory.pseudofermions())
        self.target = Action(self._theory.target(md), {}, self._unset)
        self.effective: Action | None = None
        if spec.effective:
            model = self._theory.model(trained)
            model.scale.frozen = model.beta.frozen = False
            self.effective = Action(
                self._theory.effective(md, model), model.parameters, self._unset
            )
        self.slmc: Action | None = None
        if spec.slmc:
            gluons = self._theory.model_of("slmc", gluonic)
            self.slmc = Action(self._theory.effective(md, gluons), gluons.parameters)
        self.charge: Action | None = None
        self.bias: Action | None = None
        if bias and bias.layers:
            charge = self._theory.charge(bias.layers, bias.scale)
            self.charge = Action(charge, charge.parameters)
            if bias.peak:
                potential = Potential(bias.charge, bias.peak, bias.heights)
                self.bias = Action(Bias(charge, potential), charge.parameters)

    def draw_pseudofermions(self, links: Matrices, seed: int | np.random.Generator) -> None:
        """From the target action, as at the start of a trajectory."""
        self.target._action.refresh(Point(self.target._pack(links)), np.random.default_rng(seed))
        self._unset.clear()

    def set_pseudofermions(self, *fields: Matrices) -> None:
        """An [x, y, z, t, colour] for every four staggered flavours or fewer, or else an
        [x, y, z, t, spin, colour] for every two. Odd sites count only for walls and overlap quarks.
        """
        lattice, own = self._theory.lattice, self._theory.pseudofermions()
        shape = (*lattice.size, *(own[0].operator.site_shape if own else [lattice.colors]))
        if [np.shape(field) for field in fields] != [shape] * len(own):
            raise InputError(f"this run has {len(own)} pseudofermion fields of shape {shape}")
        for pseudofermion, field in zip(own, fields, strict=True):
            pseudofermion.assign(np.asarray(field, complex))
        self._unset.clear()
