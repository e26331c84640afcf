"""Numerical tests that fit any network, action and integrator. Each returns an error."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.random import Generator

from ..actions.action import Action, Sum
from ..actions.pseudofermion import Pseudofermion
from ..backend import pointwise
from ..backend.groups.group import Field
from ..backend.layout.lattice import Lattice
from ..network.layer import Network
from ..network.weights import Parameter
from ..sampling.heatbath import Sweeper
from ..sampling.hmc import draw_momenta, kinetic_energy
from ..sampling.integrator import ORDERS, Integrator, TimeScale
from ..sampling.starts import random_links
from ..storage.gaugefiles.field import dagger, distance_from_group


def _random_algebra(lattice: Lattice, generator: Generator) -> Field:
    momenta = lattice.new_algebra()
    draw_momenta(lattice, momenta, generator)
    return momenta


class GaugeTransformation:
    def __init__(self, lattice: Lattice, generator: Generator) -> None:
        self._lattice = lattice
        self.matrices = lattice.unpack(random_links(lattice, generator))[..., 0, :, :]

    def __call__(self, links: Field) -> Field:
        ahead = np.stack([np.roll(self.matrices, -1, mu) for mu in range(4)], axis=4)
        moved = self.matrices[..., None, :, :] @ self._lattice.unpack(links) @ dagger(ahead)
        return self._lattice.pack(moved)


def covariance_error(
    lattice: Lattice, network: Network, links: Field, generator: Generator
) -> float:
    transform = GaugeTransformation(lattice, generator)
    expected = transform(network.forward(links))
    return float(np.abs(network.forward(transform(links)) - expected).max())


def unitarity_error(lattice: Lattice, links: Field) -> float:
    return float(distance_from_group(lattice.unpack(links)).max())


def invariance_error(
    action: Action, pseudofermions: Sequence[Pseudofermion], links: Field, generator: Generator
) -> float:
    """Overwrites the pseudofermions."""
    lattice = action.lattice
    transform = GaugeTransformation(lattice, generator)
    shape = len(pseudofermions), *lattice.size, lattice.colors
    vectors = generator.normal(size=shape) + 1j * generator.normal(size=shape)
    values = []
    rotated = (transform.matrices @ vectors[..., None])[..., 0]
    for field, sources in [(links, vectors), (transform(links), rotated)]:
        for pseudofermion, source in zip(pseudofermions, sources, strict=True):
            pseudofermion.assign(source)
        values.append(action.value(field))
    return abs(values[1] - values[0]) / max(abs(values[0]), 1.0)


def _slope_error(function: Callable[[float], float], slope: float, scale: float) -> float:
    """Against fourth-order central differences, at whichever step suits the function best."""
    errors = []
    for step in (1e-3, 1e-4, 1e-5):
        near, far = (function(k * step) - function(-k * step) for k in (1, 2))
        errors.append(abs((8 * near - far) / (12 * step) - slope) / scale)
        if errors[-1] < 1e-9:
            break
    return float(np.min(errors))


def force_error(action: Action, links: Field, generator: Generator, floor: float = 1.0) -> float:
    """Relative to the size of the force, or to `floor` if that is larger."""
    lattice = action.lattice
    gradient, force = lattice.new_links(), lattice.new_algebra()
    action.gradient(links, gradient)
    pointwise.kick(lattice, force, gradient, links, -1.0)
    direction = _random_algebra(lattice, generator)

    def along(step: float) -> float:
        moved = lattice.copy_links(links)
        pointwise.drift(lattice, moved, direction, step)
        return action.value(moved)

    slope = pointwise.algebra_dot(lattice, force, direction)
    return _slope_error(
        along, slope, max(pointwise.algebra_dot(lattice, force, force) ** 0.5, floor)
    )


def weight_error(
    action: Action, parameter: Parameter, links: Field, generator: Generator, floor: float = 1.0
) -> float:
    parameter.gradient.fill(0.0)
    action.gradient(links, action.lattice.new_links(), train=True)
    start, direction = parameter.values.copy(), generator.normal(size=parameter.values.shape)

    def along(step: float) -> float:
        parameter.values[:] = start + step * direction
        return action.value(links)

    try:
        slope = float(np.vdot(parameter.gradient, direction))
        return _slope_error(along, slope, max(float(np.linalg.norm(parameter.gradient)), floor))
    finally:
        parameter.values[:] = start


def reversibility_limit(force_tolerance: float) -> float:
    """Rounding within a solve can grow to about its tolerance; beyond 1e-6 that is not accepted."""
    return min(max(1e-8, 100 * force_tolerance), 1e-6)


def reversibility_error(integrator: Integrator, links: Field, generator: Generator) -> float:
    moved, momenta = (
        integrator.lattice.copy_links(links),
        _random_algebra(integrator.lattice, generator),
    )
    start = momenta.copy()
    for _ in range(2):
        integrator.evolve(moved, momenta)
        momenta *= -1.0
    return float(np.maximum(np.abs(moved - links).max(), np.abs(momenta - start).max()))


def order_error(integrator: Integrator, links: Field, generator: Generator) -> float:
    """How far the power of the step in ΔH of the integrator's own action is from its order."""
    lattice, (coarse, *finer) = integrator.lattice, integrator.scales
    action, order = Sum([scale.action for scale in integrator.scales]), ORDERS[integrator.scheme]
    starts = [_random_algebra(lattice, generator) for _ in range(3)]
    before = action.value(links)

    def violation(steps: int) -> float:
        trial = Integrator(
            integrator.scheme, [TimeScale(coarse.action, steps), *finer], 0.4, integrator.poll
        )
        squares = 0.0
        for start in starts:
            moved, momenta = lattice.copy_links(links), lattice.new_algebra()
            np.copyto(momenta, start)
            trial.evolve(moved, momenta)
            kinetic = kinetic_energy(lattice, momenta) - kinetic_energy(lattice, start)
            squares += (kinetic + action.value(moved) - before) ** 2
        return squares**0.5

    # Halve the step until the power settles. With a wrong force it settles at zero instead.
    errors, previous = [], violation(steps := 8 // order)
    while steps < 256 and previous > 1e-12 * max(abs(before), 1.0):
        steps *= 2
        current = violation(steps)
        errors.append(abs(np.log2(previous / max(current, 1e-300)) - order))
        if len(errors) > 1 and errors[-1] < 0.1:
            break
        previous = current
    return float(errors[-1]) if errors else 0.0 if np.isfinite(previous) else np.inf


def overrelaxation_errors(
    sweeper: Sweeper, gauge: Action, links: Field, generator: Generator
) -> tuple[float, float]:
    """The relative change of the action in a sweep, and the distance left after its reverse."""
    moved, classes = sweeper.lattice.copy_links(links), generator.permutation(sweeper.classes)
    sweeper.update(moved, classes, False, generator)
    before = gauge.value(links)
    change = abs(gauge.value(moved) - before) / max(abs(before), 1.0)
    sweeper.update(moved, classes[::-1], False, generator, backward=1)
    return change, float(np.sqrt(np.mean((moved - links) ** 2)))
