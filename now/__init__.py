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
    from now.apps.notes import Aggregate, Event, Message, Peer
    from now.cluster.settings import Timing
    from now.config import Config
    from now.core import Status
    from now.node import Node
    from now.subscription import Subscription
    from now.testnet.local import Testnet
else:
    # Loaded on first use: `now --help` imports this package too, and needs none of the protocol.
    _HOMES = {
        "Aggregate": "now.apps.notes",
        "Config": "now.config",
        "Event": "now.apps.notes",
        "Message": "now.apps.notes",
        "Node": "now.node",
        "Peer": "now.apps.notes",
        "Status": "now.core",
        "Subscription": "now.subscription",
        "Testnet": "now.testnet.local",
        "Timing": "now.cluster.settings",
    }

    def __getattr__(name):
        if name not in _HOMES:
            raise AttributeError(f"module 'now' has no attribute {name!r}")
        value = globals()[name] = getattr(import_module(_HOMES[name]), name)
        return value

    def __dir__():
        return sorted({*globals(), *__all__})
