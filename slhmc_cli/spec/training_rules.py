"""What is trained, and by which optimizer, where a run file does not say."""

from collections.abc import Iterable
from dataclasses import fields, replace
from typing import TypeVar

from ..errors import InputError
from .gauge_keys import LayerSpec
from .learning_keys import FitSpec, TrainSpec
from .memory import BUFFER_BYTES, sample_bytes
from .quark_keys import EffectiveSpec
from .schema import RunSpec
from .values import with_defaults, wrong

Fit = TypeVar("Fit", bound=FitSpec)

_LONGEST_BUFFER, _SHORTEST_BUFFER = 1000, 50
_RATES = {"sgd": 1e-7, "adam": 3e-4}
_BATCH, _BATCH_RATES = 8, _RATES | {"adam": 1e-3}


def _quark_training(train: TrainSpec, spec: RunSpec, effective: EffectiveSpec) -> TrainSpec:
    has_paths = bool(effective.action and effective.kind.weights)
    has_sign = bool(effective.action and effective.kind.sign_numbers)
    # Another kind of quark has another renormalisation of its mass.
    is_other_kind = bool(spec.fermion and spec.fermion.action != effective.action)
    has_spin = bool(spec.fermion and spec.fermion.kind.family.has_spin)
    has_mass = all(effective.mass or ()) and not effective.extra_masses
    train = with_defaults(train, mass=(is_other_kind or has_spin) and has_mass, fattening=has_paths)
    train = with_defaults(train, loss="robust" if has_sign else "difference")
    if has_sign:
        train = with_defaults(train, sign=True)
    elif train.sign:
        raise InputError('train.sign needs an effective.action of "domain_wall" or "overlap"')
    if train.mass and not all(effective.mass or ()):
        raise InputError("train.mass multiplies effective.mass, so that cannot start at zero")
    if train.fattening and not has_paths:
        raise InputError('train.fattening needs an effective.action of "asqtad" or "hisq"')
    if train.mass and not spec.fermion:
        raise InputError("train.mass needs a [fermion] table")
    if effective.extra_masses and (train.mass or effective.mass_factors):
        key = "train.mass" if train.mass else "effective.mass_factors"
        raise InputError(f"{key} cannot be combined with effective.extra_masses")
    return train


def with_optimizer(
    keys: Fit, table: str, spec: RunSpec, layers: Iterable[LayerSpec], most: int = _LONGEST_BUFFER
) -> Fit:
    """`layers` are those that it trains, and `most` limits the default of its buffer."""
    is_deep = any(layer.kind.is_deep and not layer.frozen for layer in layers)
    fitting = min(_LONGEST_BUFFER if is_deep else most, BUFFER_BYTES // sample_bytes(spec))
    if (is_deep or keys.batch) and not keys.fit_every:
        keys = with_defaults(keys, optimizer="adam")
    for key in ("rate", "batch"):
        if getattr(keys, key) is not None and keys.optimizer in (None, "lm"):
            raise InputError(f'{table}.{key} applies only with {table}.optimizer = "sgd" or "adam"')
    can_fit = keys.buffer or keys.fit_every or fitting >= _SHORTEST_BUFFER or spec.data
    keys = with_defaults(keys, optimizer="lm" if can_fit else "adam")
    if keys.optimizer == "lm":
        keys = with_defaults(keys, buffer=max(fitting, _SHORTEST_BUFFER))
        return with_defaults(keys, fit_every=max(1, (keys.buffer or 0) // 4))
    if is_deep or spec.data:
        keys = with_defaults(keys, batch=max(1, min(_BATCH, keys.buffer or fitting)))
    only_lm = f'applies only with {table}.optimizer = "lm"'
    if keys.fit_every:
        raise InputError(f"{table}.fit_every {only_lm}")
    if keys.buffer and not keys.batch:
        raise InputError(f"{table}.buffer {only_lm}, or a {table}.batch")
    if keys.batch:
        keys = with_defaults(keys, buffer=max(fitting, keys.batch))
        if (keys.batch or 0) > (keys.buffer or 0):
            raise wrong(f"{table}.batch", keys.batch, f"at most {table}.buffer ({keys.buffer})")
    rates = _BATCH_RATES if keys.batch else _RATES
    return with_defaults(keys, rate=rates[keys.optimizer or ""])


def resolve_train(spec: RunSpec, effective: EffectiveSpec) -> TrainSpec:
    train = _quark_training(with_defaults(spec.train or TrainSpec(), steps=1500), spec, effective)
    if train.scale and not spec.fermion:
        raise InputError("train.scale needs a [fermion] table: c multiplies the fermion action")
    if spec.data and train.algorithm == "slhmc":
        raise InputError('train.algorithm = "slhmc" trains along a chain, and [data] on files')
    layers = (*effective.layers, *effective.gauge_layers, *effective.terms)
    train = with_optimizer(train, "train", spec, layers)
    train = with_defaults(train, scale=train.loss != "action" and spec.fermion is not None)
    numbers = train.scale, train.beta, train.mass, train.fattening, train.sign
    if not any(numbers) and all(layer.frozen for layer in layers):
        train = replace(train, steps=0)
    return with_defaults(train, validation=min(train.steps or 0, 200))


def with_lone_train(spec: RunSpec) -> RunSpec:
    """Without an [effective] table, the keys of [train] stand for those of [slmc] and [predict]."""
    tables = [name for name in ("slmc", "predict") if getattr(spec, name)]
    if spec.train and tables:
        for key in fields(train := spec.train):
            if (value := getattr(train, key.name)) == key.default:
                continue
            if not (owners := [name for name in tables if hasattr(getattr(spec, name), key.name)]):
                hint = "; data.epochs limits the training of [predict]" * (key.name == "steps")
                raise InputError(f"train.{key.name} needs an [effective] table{hint}")
            changes = {name: replace(getattr(spec, name), **{key.name: value}) for name in owners}
            spec = replace(spec, **changes)
    elif spec.train and spec.train.steps != 0:
        hint = "; bias.steps limits the training of [bias]" * bool(spec.bias)
        raise InputError(f"[train] needs an [effective] table with something to train{hint}")
    return replace(spec, train=None)
