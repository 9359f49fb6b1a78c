"""The pytest plugin of now-over, which pytest loads in every project that has it installed.

It lies outside the package `now`, and imports that only for a test that asks for the fixture,
because a project may have a `now`, `transport` or `over` of its own.
"""

from collections.abc import Awaitable, Callable, Iterator
from importlib.util import find_spec
from typing import Any

import pytest


@pytest.fixture
def now_testnet() -> Iterator[Callable[..., Awaitable[Any]]]:
    """`await now_testnet(...)` starts a `now.Testnet` with those arguments, until the test ends."""
    try:
        from now.pytest_plugin import testnets
    except ModuleNotFoundError as error:
        if error.name != "now.pytest_plugin" or not (found := find_spec("now")):
            raise
        raise ImportError(
            f"{found.origin} hides the package `now` of now-over, which the fixture now_testnet"
            " needs; rename it, or move it into a package of your own"
        ) from None
    with testnets() as start:
        yield start
