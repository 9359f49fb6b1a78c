"""Room for the sockets and files of many nodes in one process."""

import sys

from now.errors import Error

_SPARE = 128
_FILES_PER_NODE = 4


def reserve(hosted: int, network: int) -> None:
    """Raise the soft limit on open files to what `hosted` nodes among `network` may need.

    `network` is 0 if they use no sockets. Shuffling soon introduces every node to every other,
    and two that dial each other at once have two connections for a moment.
    """
    if sys.platform == "win32":
        return
    import resource

    needed = hosted * (network + _FILES_PER_NODE) + _SPARE
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if hard != resource.RLIM_INFINITY and hard < needed:
        raise Error(
            f"{hosted} nodes in one process need {needed} open files, and the limit is {hard};"
            " raise it with `ulimit -Hn`, or with `--ulimit nofile=` for a container"
        )
    wanted = 2 * needed if hard == resource.RLIM_INFINITY else min(2 * needed, hard)
    if soft != resource.RLIM_INFINITY and soft < wanted:
        try:
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
        except (OSError, ValueError) as error:
            raise Error(f"cannot raise the limit on open files to {wanted}: {error}") from None
