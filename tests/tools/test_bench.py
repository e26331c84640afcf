import pytest
from setups import slhmc_json


def test_bench_reports_each_kernel():
    result = slhmc_json("bench", "--size", "2,2,2,4", "--seconds", 0)
    rows = {row["name"]: row for row in result["benchmarks"]}
    assert {"hopping term", "hyp, backward", "HMC trajectory", "SLHMC trajectory"} <= rows.keys()
    assert rows["hopping term"]["gflops"] == pytest.approx(
        252 / rows["hopping term"]["ns_per_site"]
    )
