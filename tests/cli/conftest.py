from tests.daemon.conftest import now  # noqa: F401
from tests.live import brisk, founder, joiner, nothing_is_left_behind  # noqa: F401
