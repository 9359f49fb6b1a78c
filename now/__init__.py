"""NOW: Byzantine-tolerant membership and group communication."""

from importlib import import_module
from typing import TYPE_CHECKING

from now.errors import (
    ConfigError,
    Error,
    Forgotten,
    Gap,
    LimitError,
    Stopped,
    StorageError,
    Timeout,
)

__all__ = [
    "Aggregate",
    "Config",
    "ConfigError",
    "Error",
    "Event",
    "Forgotten",
    "Gap",
    "LimitError",
    "Message",
    "Node",
    "Peer",
    "Status",
    "Stopped",
    "StorageError",
    "Subscription",
    "Testnet",
    "Timeout",
    "Timing",
]

if TYPE_CHECKING:
    from now.apps.aggregate.result import Aggregate
    from now.apps.sample.peer import Peer
    from now.config.config import Config
    from now.core import Status
    from now.node.node import Node
    from now.node.subscription import Subscription
    from now.runtime.notes import Event, Message
    from now.runtime.settings import Timing
    from now.testnet.local import Testnet
else:
    # Loaded on first use: `now --help` imports this package too, and needs none of the protocol.
    _HOMES = {
        "Aggregate": "now.apps.aggregate.result",
        "Config": "now.config.config",
        "Event": "now.runtime.notes",
        "Message": "now.runtime.notes",
        "Node": "now.node.node",
        "Peer": "now.apps.sample.peer",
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
