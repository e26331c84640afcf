from pathlib import Path

import numpy as np
from setups import document, slhmc, write_run

from slhmc_cli.spec.parts import UPDATES
from slhmc_cli.spec.runfile import parse_run
from slhmc_cli.storage.rundir import RunDirectory
from slhmc_cli.workflow.seeds import make_generator


def test_a_chain_continued_from_a_saved_field_has_random_numbers_of_its_own():
    """With shared numbers, these histories correlate at 0.3 and more."""
    settings = {"produce": {"trajectories": 2000, "save_every": 2000}}
    settings["without"] = ["fermion", "effective", "train"]
    start, histories = "hot", []
    for name in "abc":
        slhmc("produce", write_run(Path(f"{name}.toml"), f"thermalize.start={start}", **settings))
        start = f"results/{name}/hmc/stream-00/configs/00002100.ildg"
        columns = RunDirectory(Path("results", name)).stream("hmc", 0).columns()
        histories.append(np.diff(columns["plaquette"]))
    assert np.abs(np.corrcoef(histories) - np.eye(3)).max() < 4 / 2100**0.5


def test_no_two_parts_of_a_run_or_of_its_continuations_share_numbers():
    starts = "hot", "inputs/0123456789abcdef.gauge", "inputs/0123456789abcdee.gauge"
    numbers = [
        make_generator(spec, stage, algorithm, stream, measuring).integers(2**62)
        for spec in (parse_run(document(f"thermalize.start={start}")) for start in starts)
        for stage in ("start", "thermalize", "train", "validate", "produce", "tools")
        for algorithm in UPDATES
        for stream in (0, 1)
        for measuring in (False, True)
    ]
    assert len(set(numbers)) == len(numbers)
