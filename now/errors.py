"""What NOW raises. A peer's misbehaviour is never among it: that is logged."""


class Error(Exception):
    """The base of NOW's errors. The message names the cause and, if there is one, the remedy."""


class ConfigError(Error, ValueError):
    """A setting, or a file that holds settings, cannot be used."""


class LimitError(Error, ValueError):
    """A call was refused because an argument or a quota is past a limit. It had no effect."""


class StorageError(Error):
    """The node's directory is in use or full, or holds state that the node cannot go on from."""


class OutOfDate(StorageError):
    """The node's key has gone further than its stored state, which has been set aside."""


class Stopped(Error):
    """The node is not running. If it failed, `__cause__` is the failure."""


class Timeout(Error, TimeoutError):
    """A call's `timeout` ran out. The message says what it was waiting for."""


class Forgotten(Error):
    """A name was decided, and never will be again, but its value is no longer kept."""


class Conflict(Error):
    """A key did not have the revision that a call required, so nothing was changed."""

    def __init__(self, key: str, revision: int) -> None:
        super().__init__(key, revision)
        self.key = key
        self.revision = revision
        """The one that it had. 0 means that it was absent."""

    def __str__(self) -> str:
        found = f"has revision {self.revision}" if self.revision else "is absent"
        return f"{self.key!r} {found}, so it was not changed; read it, and try again"


class NotOwner(Error):
    """A key is owned by another node, so nothing was changed."""


class Gap(Error):
    """A subscription has lost items at this point. Reading on gives those that came after."""

    def __init__(self, missed: int) -> None:
        super().__init__(missed)
        self.missed = missed
        """Exact if the reader fell behind. Otherwise it counts all topics, or is 0 if unknown."""

    def __str__(self) -> str:
        return (
            f"the subscription fell behind and missed {self.missed}; read on, and to avoid this"
            " read sooner or raise max_unread, max_unread_bytes or timing.retention"
        )
