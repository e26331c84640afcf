"""`weights.toml`: the effective action's trained numbers, with what is needed to interpret them."""

from dataclasses import dataclass
from pathlib import Path

import tomli_w

from ..errors import InputError
from ..spec.runfile import read_toml
from ..spec.schema import EffectiveSpec, GaugeSpec, LatticeSpec, RunSpec
from ..spec.values import integer, setting, table, to_plain
from .atomic import write_text

FORMAT = 1


@dataclass(frozen=True)
class WeightsFile:
    format: int = setting(integer(1))
    lattice: LatticeSpec = setting(table(LatticeSpec))
    gauge: GaugeSpec = setting(table(GaugeSpec))
    effective: EffectiveSpec = setting(table(EffectiveSpec))


def write_weights(path: Path, spec: RunSpec, effective: EffectiveSpec) -> None:
    content = WeightsFile(FORMAT, spec.lattice, spec.gauge, effective)
    write_text(path, tomli_w.dumps(to_plain(content)), locked=True)


def read_weights(path: Path) -> WeightsFile:
    document = read_toml(path)
    if isinstance(document.get("format"), int) and document["format"] > FORMAT:
        raise InputError(f"{path} was written by a newer slhmc; please upgrade")
    try:
        return table(WeightsFile)(document, "")
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
