"""Clocks that leap or have only just started, and time-outs that are out of all proportion."""

import asyncio
import subprocess
import sys
import time

import pytest

import now
from now.node import driver
from tests.testnet.test_testnet import assert_all_hear_all


@pytest.fixture
def shift(monkeypatch):
    """Moves the drivers' clock by so many seconds, and leaves the loop's as it is."""

    def by(seconds):
        before = driver._nanoseconds
        monkeypatch.setattr(driver, "_nanoseconds", lambda: before() + int(seconds * 1e9))

    return by


async def test_a_lock_is_lost_after_a_suspension_and_the_node_goes_on(founder, shift):
    async with founder() as node:
        async with node.lock("l") as first:
            shift(86_400)
            await asyncio.wait_for(first.lost(), 20)
        async with node.lock("l", timeout=20) as second:
            assert second.token > first.token


async def test_a_network_forms_just_after_boot(founder, joiner, shift):
    shift(-driver.clock() / 1000)
    async with founder() as a, joiner(a.status().address) as b, b.lock("l", timeout=20):
        await assert_all_hear_all([a, b])


async def test_any_number_is_a_time_out(founder):
    async with founder() as node:
        for timeout in (1e308, float("inf"), 10**400):
            await node.kv.put("key", b"value", timeout=timeout)
        with pytest.raises(now.Timeout, match="after 0 s"):
            await node.kv.watch(timeout=-(10**400)).__aenter__()
        with pytest.raises(now.LimitError, match="not nan"):
            await node.kv.put("key", b"other", timeout=float("nan"))
        assert (await node.kv.get("key")).value == b"value"


@pytest.mark.soak
def test_the_clock_counts_the_time_that_linux_was_suspended():
    """In a time namespace whose boot clock is ahead of its monotonic one, as after a suspension."""
    ahead = ["unshare", "--map-root-user", "--time", "--fork", "--boottime", "1000000"]
    if sys.platform != "linux" or subprocess.run([*ahead, "true"], check=False).returncode:
        pytest.skip("needs time namespaces")
    before = time.monotonic()
    script = "from now.node.driver import clock; print(clock())"
    assert int(subprocess.check_output([*ahead, sys.executable, "-c", script])) > 1000 * (
        before + 1_000_000
    )
