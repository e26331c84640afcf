"""Where things are in a run directory."""

import json
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path

from .. import __version__
from .atomic import reporting_write_errors
from .chain import ChainStore


class RunDirectory:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.run_file, self.weights_file = path / "run.toml", path / "weights.toml"
        self.analysis = path / "analysis"
        self.thermalize = ChainStore(path / "thermalize")
        self.train = ChainStore(path / "train", "history.csv")
        self.validation = ChainStore(path / "train" / "validation", "acceptance.csv")

    def stream(self, algorithm: str, index: int) -> ChainStore:
        return ChainStore(self.path / algorithm / f"stream-{index:02d}")

    def streams(self, algorithm: str) -> dict[int, ChainStore]:
        """Those that exist, whatever the run file asks for now."""
        numbers = (path.name[7:] for path in (self.path / algorithm).glob("stream-*"))
        indices = sorted({int(number) for number in numbers if number.isdecimal()})
        return {index: self.stream(algorithm, index) for index in indices}

    def stages_with_data(self) -> set[str]:
        stores = {"thermalize": [self.thermalize], "train": [self.train]}
        stores |= {name: list(self.streams(name).values()) for name in ("slhmc", "hmc")}
        return {stage for stage, chains in stores.items() if any(c.has_rows() for c in chains)}

    def record_command(self, arguments: Sequence[str], changes: Sequence[str]) -> None:
        entry = {
            "time": datetime.now(UTC).isoformat(timespec="seconds"),
            "version": __version__,
            "command": list(arguments),
            "changed": list(changes),
        }
        path = self.path / "commands.jsonl"
        with reporting_write_errors(path), path.open("a") as file:
            file.write(json.dumps(entry) + "\n")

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
