"""`weights.toml` and `bias.toml`: trained numbers, with what is needed to interpret them."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import tomli_w

from ..errors import InputError
from ..spec.quark_keys import EffectiveSpec
from ..spec.runfile import read_toml
from ..spec.schema import BiasSpec, GaugeSpec, LatticeSpec, RunSpec
from ..spec.values import integer, setting, table, to_plain
from .atomic import write_text

FORMAT = 1


@dataclass(frozen=True)
class _Heading:
    format: int = setting(integer(1))
    lattice: LatticeSpec = setting(table(LatticeSpec))
    gauge: GaugeSpec = setting(table(GaugeSpec))


@dataclass(frozen=True)
class WeightsFile(_Heading):
    effective: EffectiveSpec = setting(table(EffectiveSpec))


def write_weights(path: Path, spec: RunSpec, effective: EffectiveSpec) -> None:
    content = WeightsFile(FORMAT, spec.lattice, spec.gauge, effective)
    write_text(path, tomli_w.dumps(to_plain(content)), locked=True)


@dataclass(frozen=True)
class BiasFile(_Heading):
    bias: BiasSpec = setting(table(BiasSpec))


def write_bias(path: Path, spec: RunSpec, bias: BiasSpec) -> None:
    content = BiasFile(FORMAT, spec.lattice, spec.gauge, bias)
    write_text(path, tomli_w.dumps(to_plain(content)), locked=True)


def read_weights(path: Path) -> WeightsFile:
    return _read(path, WeightsFile)


def read_bias(path: Path) -> BiasSpec:
    bias: BiasSpec = _read(path, BiasFile).bias
    if not (bias.layers and bias.scale and bias.peak and bias.heights):
        raise InputError(f"{path} is incomplete; delete it to have it written again")
    return bias


def _read(path: Path, kind: type) -> Any:
    document = read_toml(path)
    if isinstance(document.get("format"), int) and document["format"] > FORMAT:
        raise InputError(f"{path} was written by a newer slhmc; please upgrade")
    try:
        return table(kind)(document, "")
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
