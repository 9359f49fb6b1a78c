"""Counts what a simulated network sends."""

from collections import Counter

from now.sim.packets import messages_in


class Tally:
    """From the moment that it is made."""

    def __init__(self, world):
        self.packets, self.bytes_to, self._messages = 0, Counter(), Counter()
        world.observers.append(self)

    def observe(self, host, output):
        for peer, _, data in output.packets:
            self.packets += 1
            self.bytes_to[peer] += len(data)
            self._messages.update((host, peer, type(message)) for message in messages_in(data))

    def of(self, kind, by=None, to=None):
        return sum(
            count
            for (sender, receiver, each), count in self._messages.items()
            if each is kind and by in (None, sender) and (to is None or to.key == receiver)
        )
