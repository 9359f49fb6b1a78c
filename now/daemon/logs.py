"""Sets up logging for NOW's own processes. An embedded node leaves that to its application."""

import logging
import time

from now.daemon import stdio


def to_stderr(level: str = "info") -> None:
    """Logfmt, with times in UTC. Other libraries are heard only from warnings up.

    From here on, a reader of stderr cannot block the process.
    """
    formatter = logging.Formatter(
        "time=%(asctime)s.%(msecs)03dZ level=%(levelname)s logger=%(name)s %(message)s",
        "%Y-%m-%dT%H:%M:%S",
    )
    formatter.converter = time.gmtime

    def describe_loss(lines: int) -> str:
        message = f'event="log lines dropped" count={lines} reason="stderr was full or closed"'
        record = logging.LogRecord("now", logging.WARNING, "", 0, message, None, None)
        return formatter.format(record) + "\n"

    stdio.protect(describe_loss)
    handler = logging.StreamHandler()
    handler.setFormatter(formatter)
    logging.basicConfig(level=logging.WARNING, handlers=[handler])
    for name in ("now", "transport"):
        logging.getLogger(name).setLevel(level.upper())
