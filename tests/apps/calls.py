"""Two names to decide, and a way to wait for the answer to a call."""

from now.apps.agree.records import Subject
from now.runtime.notes import Answer

VOTE, CLAIM = Subject(False, "vote"), Subject(True, "claim")


class Answers(dict):
    """For calls that are meant to fail, or whose answers the checkers cannot foresee."""

    def __init__(self, world):
        self.world = world
        world.observers.append(self)

    def observe(self, host, output):
        self.update({(host, n.call): n.result for n in output.notes if isinstance(n, Answer)})

    def wait(self, host, call, limit=60_000):
        self.world.wake(host)
        assert self.world.run_until(lambda: (host, call) in self, limit, every=10)
        return self[host, call]
