"""What signals do to a process that runs nodes: three stop it, and the rest are logged and ignored.

By default most would kill or suspend it without a word. Those that report a crash still do.
"""

import asyncio
import contextlib
import logging
import signal
import sys
from collections.abc import Callable, Iterator

STOPPING = (signal.SIGINT, signal.SIGTERM, signal.SIGQUIT)

# Python itself ignores SIGPIPE and SIGXFSZ, so that the write fails instead.
_NAMES = ("HUP", "USR1", "USR2", "TSTP", "ALRM", "VTALRM", "PROF", "XCPU", "IO", "PWR", "STKFLT")
_IGNORED = [
    *(getattr(signal, f"SIG{name}") for name in _NAMES if hasattr(signal, f"SIG{name}")),
    *(range(signal.SIGRTMIN, signal.SIGRTMAX + 1) if hasattr(signal, "SIGRTMIN") else ()),
]
# A handler would not do for these: a background job's write would raise the signal again.
_TERMINAL = (signal.SIGTTOU, signal.SIGTTIN)

# Not `now.node.log`, since handlers must be in place before the slow imports.
_log = logging.getLogger("now")


@contextlib.contextmanager
def handled() -> Iterator[None]:
    """Handle signals in the block. Until `on_stop` is called, those that stop us exit at once.

    Even that needs a handler: the first process of a container would otherwise ignore them.
    """
    with contextlib.ExitStack() as stack:

        def handle(number: int, handler: Callable[[int, object], None] | signal.Handlers) -> None:
            stack.callback(signal.signal, number, signal.signal(number, handler))

        for number in STOPPING:
            handle(number, _exit)
        for number in _TERMINAL:
            handle(number, signal.SIG_IGN)
        for number in _IGNORED:
            if signal.getsignal(number) == signal.SIG_DFL:  # Else `nohup` or a profiler has it.
                handle(number, _ignore)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, STOPPING)  # A parent's mask is inherited.
        yield


def on_stop(stop: Callable[[], object]) -> None:
    """Have the running loop call `stop` at the first signal that stops us. A second one kills."""
    loop = asyncio.get_running_loop()

    def interrupt(caught: int) -> None:
        _log.info("event=stopping signal=%s", _name(caught))
        for number in STOPPING:
            loop.remove_signal_handler(number)
            signal.signal(number, signal.SIG_DFL)
        stop()

    for number in STOPPING:
        loop.add_signal_handler(number, interrupt, number)


def _exit(caught: int, _frame: object) -> None:
    _log.info("event=stopping signal=%s", _name(caught))
    sys.exit(0)


def _ignore(caught: int, _frame: object) -> None:
    hint = "SIGTERM or Ctrl-C stops it, and settings are read only at the start"
    _log.warning('event="ignoring a signal" signal=%s hint="%s"', _name(caught), hint)


def _name(number: int) -> str:
    return next((known.name for known in signal.Signals if known == number), str(number))
