"""The governor on a simulated machine, where a kernel takes 1 ms of one core."""

import pytest

from slhmc_cli.backend.layout.governor import Governor


def seconds_for(kernels, threads, free_cores):
    governor, now = Governor(threads), 0.0
    for _ in range(kernels):
        count = governor.threads(now)
        running = 1e-3 / count
        elapsed = running if count <= free_cores(now) else 26e-3
        now += elapsed
        if count > 1:
            governor.record(now, elapsed, running)
    return now


@pytest.mark.parametrize("threads", [2, 6, 64])
def test_an_idle_machine_loses_nothing(threads):
    assert seconds_for(10_000, threads, lambda now: 64) == pytest.approx(10 / threads)


@pytest.mark.parametrize(("threads", "free"), [(2, 1), (16, 1), (16, 4)])
def test_a_busy_machine_costs_little_more_than_its_free_cores_alone(threads, free):
    assert seconds_for(10_000 * free, threads, lambda now: free) < 1.1 * 10


def test_threads_return_when_the_machine_is_free_again():
    assert seconds_for(100_000, 8, lambda now: 1 if now < 5 else 8) < 5 + 95 / 8 + 2


def test_short_hiccups_cost_little():
    assert seconds_for(100_000, 2, lambda now: 1 if now % 1 < 0.005 else 2) < 1.06 * 50
