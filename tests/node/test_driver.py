"""The driver, with a core that only has a deadline."""

import asyncio
from unittest.mock import Mock

import pytest

from now.core import Output
from now.node.driver import Driver, clock
from transport import Limits


async def test_a_second_run_keeps_a_deadline_that_the_first_had_too():
    driver = Driver(Mock(limits=Limits()), Mock(pending=None), max_inbound_bytes=1000)
    deadline = clock() + 50

    def flush(now):
        return Output([], [], [], [], deadline if now < deadline else None)

    def fail_at_the_second_turn(_output):
        driver.wake()
        if core.flush.call_count == 2:
            raise LookupError

    core = Mock(flush=Mock(return_value=Output([], [], [], [], deadline)))
    with pytest.raises(LookupError):
        await driver.run(core, Mock(), fail_at_the_second_turn)
    await asyncio.wait_for(driver.run(Mock(flush=flush), Mock(), Mock()), 20)
    assert clock() >= deadline
