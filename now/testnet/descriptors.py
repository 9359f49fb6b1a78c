"""Raises the limit on open files. Many nodes in one process need more than the usual default."""

import sys

from now.errors import Error

_SPARE = 128
_FILES_PER_NODE = 4


def reserve(hosted: int, network: int) -> None:
    """Raise the soft limit on open files to what `hosted` nodes among `network` may need.

    `network` is 0 if they use no sockets. Shuffling soon introduces every node to every other,
    and two that dial each other at once have two connections for a moment.
    """
    needed = hosted * (network + _FILES_PER_NODE) + _SPARE
    if (limit := allow(2 * needed)) < needed:
        raise Error(
            f"{hosted} nodes in one process need {needed} open files, and the limit is {limit};"
            " raise it with `ulimit -Hn`, or with `--ulimit nofile=` for a container"
        )


def allow(wanted: int) -> int:
    """Raise the soft limit towards `wanted`, and return how many of those files it allows."""
    if sys.platform == "win32":
        return wanted
    import resource

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft == resource.RLIM_INFINITY or soft >= wanted:
        return wanted
    allowed = wanted if hard == resource.RLIM_INFINITY else min(wanted, hard)
    try:
        resource.setrlimit(resource.RLIMIT_NOFILE, (allowed, hard))
    except (OSError, ValueError):  # macOS has a lower ceiling than the one that it reports.
        return soft
    return allowed
