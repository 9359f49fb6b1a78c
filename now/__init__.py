"""NOW: Byzantine-tolerant membership and group communication."""

import os
from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING

from now.errors import (
    ConfigError,
    Conflict,
    Error,
    Forgotten,
    Gap,
    LimitError,
    NotOwner,
    OutOfDate,
    Stopped,
    StorageError,
    Timeout,
)

__all__ = [
    "Aggregate",
    "Config",
    "ConfigError",
    "Conflict",
    "Entry",
    "Error",
    "Event",
    "Forgotten",
    "Gap",
    "LimitError",
    "Lock",
    "Message",
    "Node",
    "NotOwner",
    "OutOfDate",
    "Peer",
    "Status",
    "Stopped",
    "StorageError",
    "Subscription",
    "Testnet",
    "Timeout",
    "Timing",
]


def _check_not_hidden(package: str) -> None:
    """Our packages lie side by side, so one that is found elsewhere is somebody else's."""
    try:
        found = find_spec(package)
    except ValueError:  # A module that was made by hand, such as a mock.
        return
    if found is None or found.origin is None:
        return
    ours = os.path.join(os.path.dirname(os.path.dirname(__file__)), package)
    if os.path.realpath(os.path.dirname(found.origin)) != os.path.realpath(ours):
        raise ImportError(
            f"{found.origin} hides the package `{package}` of now-over, which `now` needs;"
            " rename it, or move it into a package of your own",
            name=package,
            path=found.origin,
        )


_check_not_hidden("transport")
_check_not_hidden("over")

if TYPE_CHECKING:
    from now.apps.aggregate.result import Aggregate
    from now.apps.store.records import Entry
    from now.config.config import Config
    from now.core import Status
    from now.node.lock import Lock
    from now.node.node import Node
    from now.node.subscription import Subscription
    from now.runtime.notes import Event, Message, Peer
    from now.runtime.settings import Timing
    from now.testnet.local import Testnet
else:
    # Loaded on first use: `now --help` imports this package too, and needs none of the protocol.
    _HOMES = {
        "Aggregate": "now.apps.aggregate.result",
        "Config": "now.config.config",
        "Entry": "now.apps.store.records",
        "Event": "now.runtime.notes",
        "Lock": "now.node.lock",
        "Message": "now.runtime.notes",
        "Node": "now.node.node",
        "Peer": "now.runtime.notes",
        "Status": "now.core",
        "Subscription": "now.node.subscription",
        "Testnet": "now.testnet.local",
        "Timing": "now.runtime.settings",
    }

    def __getattr__(name):
        if name not in _HOMES:
            raise AttributeError(f"module 'now' has no attribute {name!r}")
        value = globals()[name] = getattr(import_module(_HOMES[name]), name)
        return value

    def __dir__():
        return sorted({*globals(), *__all__})
