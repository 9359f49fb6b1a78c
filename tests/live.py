"""Fixtures for tests with real nodes. The conftest.py of each such folder imports them."""

import asyncio

import pytest

import now


@pytest.fixture(autouse=True)
async def nothing_is_left_behind():
    """No test may leave a task running, or an error to the loop's handler."""
    errors = []
    asyncio.get_running_loop().set_exception_handler(lambda _, context: errors.append(context))
    yield
    assert asyncio.all_tasks() == {asyncio.current_task()}
    assert not errors, errors


@pytest.fixture
def brisk():
    """Time-outs for loopback, so that evictions and farewells do not take up the suite's time."""
    return now.Timing(
        grace=30, resend=200, propose=500, gather=50, beat=200, suspect=1600, farewell=300
    )


@pytest.fixture
def founder(brisk):
    """Makes the sole founder of an open network."""

    def make(**settings):
        config = now.Config(open_network="test", sole_founder=True, timing=brisk, **settings)
        return now.Node(config)

    return make


@pytest.fixture
def joiner(brisk):
    def make(seed, **settings):
        settings = {"open_network": "test", "timing": brisk, **settings}
        return now.Node(now.Config(seeds=[seed], **settings))

    return make
