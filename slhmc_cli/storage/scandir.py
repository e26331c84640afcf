"""The directory of a scan: its list of points, and a run directory for each."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from ..errors import InputError
from .atomic import read_text, write_text

FORMAT = 1


@dataclass(frozen=True)
class Entry:
    name: str
    parameters: dict[str, Any]
    # The name of the point whose field and weights it starts from.
    neighbour: str | None = None


@dataclass(frozen=True)
class Register:
    """`document` is the run file that new points are made from, and its paths start at `base`."""

    document: dict[str, Any]
    base: str
    points: list[Entry]


class ScanDirectory:
    def __init__(self, path: Path) -> None:
        self.path, self.file, self.analysis = path, path / "scan.json", path / "analysis"

    def start_field(self, name: str) -> Path:
        return self.path / "starts" / name / "field.npy"

    def start_weights(self, name: str) -> Path:
        return self.start_field(name).with_name("weights.toml")

    def read(self) -> Register | None:
        if not self.file.exists():
            return None
        try:
            plain = json.loads(read_text(self.file))
            if plain["format"] > FORMAT:
                raise InputError(f"{self.file} was written by a newer slhmc; please upgrade")
            points = [Entry(**own) for own in plain["points"]]
            known: list[str | None] = [None]
            for point in points:
                if Path(point.name).name != point.name or "=" not in point.name:
                    raise ValueError(f"{point.name!r} is no name of a point")
                if (
                    point.neighbour not in known
                    or point.parameters.keys() != points[0].parameters.keys()
                ):
                    raise ValueError(f"{point.name} does not fit the points before it")
                known.append(point.name)
            return Register(dict(plain["document"]), str(plain["base"]), points)
        except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
            raise InputError(
                f"{self.file} is damaged ({error}); delete it and name the run file, and the "
                "points keep their data"
            ) from None

    def write(self, register: Register) -> None:
        text = json.dumps({"format": FORMAT} | asdict(register), indent=1)
        write_text(self.file, text + "\n", locked=True)
