"""Where things are in a run directory."""

import json
import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

from .. import __version__
from ..spec.parts import UPDATES
from .atomic import read_text, reporting_write_errors
from .chainstore import ChainStore


class RunDirectory:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.run_file, self.weights_file = path / "run.toml", path / "weights.toml"
        self.analysis, self.command_log = path / "analysis", path / "commands.jsonl"
        self.divergence_note = path / "train" / "diverged.txt"
        self.stuck_note = path / "thermalize" / "stuck.txt"
        self.weights_seal = path / "train" / "weights.sha256"
        self.thermalize = ChainStore(path / "thermalize")
        self.train = ChainStore(path / "train", "history.csv")
        self.validation = ChainStore(path / "train" / "validation", "acceptance.csv")
        self.bias_file, self.bias_seal = path / "bias.toml", path / "bias" / "bias.sha256"
        self.bias = ChainStore(path / "bias", "history.csv")

    def stream(self, algorithm: str, index: int) -> ChainStore:
        return ChainStore(self.path / algorithm / f"stream-{index:02d}")

    def streams(self, algorithm: str) -> dict[int, ChainStore]:
        """Those that exist, whatever the run file asks for now."""
        numbers = (path.name[7:] for path in (self.path / algorithm).glob("stream-*"))
        indices = sorted({int(number) for number in numbers if number.isdecimal()})
        return {index: self.stream(algorithm, index) for index in indices}

    def _chains(self) -> dict[str, list[ChainStore]]:
        stores = {"thermalize": [self.thermalize], "train": [self.train, self.validation]}
        stores["bias"] = [self.bias]
        return stores | {name: list(self.streams(name).values()) for name in UPDATES}

    def stages_with_data(self) -> set[str]:
        return {
            name for name, chains in self._chains().items() if any(c.has_rows() for c in chains)
        }

    def discard_empty(self, stages: frozenset[str]) -> None:
        """Forget what stages without a single trajectory prepared under settings that changed."""
        results = {
            "train": (self.weights_seal, self.weights_file, self.divergence_note),
            "bias": (self.bias_seal, self.bias_file),
        }
        with reporting_write_errors(self.path):
            for stage in stages - self.stages_with_data():
                for chain in self._chains()[stage]:
                    chain.remove()
                for path in results.get(stage, ()):
                    path.unlink(missing_ok=True)
                    path.with_suffix(".npz").unlink(missing_ok=True)

    def record_command(self, arguments: Sequence[str], changes: Sequence[str]) -> None:
        entry = {
            "time": datetime.now(UTC).isoformat(timespec="seconds"),
            "version": __version__,
            "command": list(arguments),
            "changed": list(changes),
        }
        with reporting_write_errors(self.command_log), self.command_log.open("a") as file:
            file.write(json.dumps(entry) + "\n")

    def versions(self) -> set[str]:
        """Those that have opened the run."""
        with suppress(OSError):
            return set(re.findall(r'"version": "([^"]*)"', read_text(self.command_log)))
        return set()

    def set_aside(self, names: Sequence[str]) -> Path | None:
        """Move these entries, with a copy of the run file, to a new folder under `superseded`."""
        present = [name for name in names if (self.path / name).exists()]
        if not present:
            return None
        number = 1
        while (folder := self.path / "superseded" / str(number)).exists():
            number += 1
        with reporting_write_errors(folder):
            folder.mkdir(parents=True)
            (folder / self.run_file.name).write_bytes(self.run_file.read_bytes())
            for name in present:
                (self.path / name).rename(folder / name)
        return folder
