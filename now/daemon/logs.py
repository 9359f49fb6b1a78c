"""Sets up logging for NOW's own processes. An embedded node leaves that to its application."""

import logging
import time


def to_stderr(level: str = "info") -> None:
    """Logfmt, with times in UTC. Other libraries are heard only from warnings up."""
    formatter = logging.Formatter(
        "time=%(asctime)s.%(msecs)03dZ level=%(levelname)s logger=%(name)s %(message)s",
        "%Y-%m-%dT%H:%M:%S",
    )
    formatter.converter = time.gmtime
    handler = logging.StreamHandler()
    handler.setFormatter(formatter)
    logging.basicConfig(level=logging.WARNING, handlers=[handler])
    for name in ("now", "transport"):
        logging.getLogger(name).setLevel(level.upper())
