"""Two names to decide, and ways to wait for the answer to a call."""

from now.apps.agree.records import Subject
from now.apps.members.app import MembersApp
from now.apps.store.app import StoreApp
from now.apps.store.records import Mode, Operation
from now.apps.tags.app import TagsApp
from now.runtime.notes import Answer

VOTE, CLAIM = Subject(False, "vote"), Subject(True, "claim")


class Answers(dict):
    """For calls that are meant to fail, or whose answers the checkers cannot foresee."""

    def __init__(self, world):
        self.world = world
        world.observers.append(self)
        world.on_core.append(self._forget)

    def _forget(self, core):
        """A node that restarts numbers its calls afresh."""
        for host, call in [each for each in self if each[0].key == core.apps.context.ctx.key]:
            del self[host, call]

    def observe(self, host, output):
        self.update({(host, n.call): n.result for n in output.notes if isinstance(n, Answer)})

    def wait(self, host, call, limit=60_000):
        self.world.wake(host)
        assert self.world.run_until(lambda: (host, call) in self, limit, every=10)
        return self[host, call]


class Client(Answers):
    """Calls to the store and for the list of members. Each runs until it has been answered."""

    def write(self, host, key, value, if_revision=None, mode=Mode.SHARED):
        return self.wait(host, self.begin(host, Operation(key, value, if_revision, mode)))

    def begin(self, host, operation):
        self.world.wake(host)
        return host.core.apps[StoreApp].write(operation)

    def write_all(self, host, values):
        calls = [self.begin(host, Operation(*each)) for each in values.items()]
        return [self.wait(host, call) for call in calls]

    def get(self, host, key):
        return self.wait(host, host.core.apps[StoreApp].reader.get(key))

    def values(self, host, prefix=""):
        listed = self.wait(host, host.core.apps[StoreApp].reader.list(prefix))
        return {entry.key: entry.value for entry in listed.entries}

    def changes(self, host, after, prefix=""):
        return self.wait(host, host.core.apps[StoreApp].reader.changes(prefix, after, wait=False))

    def lock(self, host):
        """Returns it, and the call that waits for it."""
        lock = host.core.apps[StoreApp].lock("leader")
        self.world.wake(host)
        return lock, lock.acquire()

    def members(self, host):
        return self.wait(host, host.core.apps[MembersApp].members())

    def tags(self, host):
        return {bytes.fromhex(peer.id): peer.tags for peer in self.members(host)}

    def set_tags(self, host, **tags):
        return self.wait(host, host.core.apps[TagsApp].set(tuple(sorted(tags.items()))))


def in_arbiter(world):
    return [host for host in world.running() if host.core.apps.context.arbiter_replica]
