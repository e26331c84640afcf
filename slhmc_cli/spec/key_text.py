"""Keys of a run file and their values, as tables and messages show them."""

import json
from collections.abc import Mapping
from typing import Any


def lone(value: Any) -> Any:
    """A list of one stands for its entry."""
    return value[0] if isinstance(value, list | tuple) and len(value) == 1 else value


def is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def value_text(value: Any) -> str:
    """In one cell of a table. A lattice reads as 8x8x8x4."""
    if not isinstance(value := lone(value), list | tuple):
        return json.dumps(value) if isinstance(value, bool | dict) else str(value)
    is_lattice = len(value) == 4 and all(type(entry) is int for entry in value)
    return ("x" if is_lattice else " ").join(map(value_text, value))


def point_text(parameters: Mapping[str, Any]) -> str:
    return ", ".join(f"{key} = {value_text(value)}" for key, value in parameters.items())


def key_cells(keys: Mapping[str, Any]) -> dict[str, Any]:
    """Keys of a run file as cells of a CSV row. Numbers stay numbers."""
    return {k: v if v is None or is_number(v) else value_text(v) for k, v in keys.items()}


def theory_text(theory: dict[str, Any]) -> str:
    """For a title, without what is usual."""
    usual = {"rectangle": 0.0, "boundary": ["periodic"] * 3 + ["antiperiodic"]}
    return point_text({k: v for k, v in theory.items() if v != usual.get(k.partition(".")[2])})
