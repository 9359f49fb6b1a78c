"""Injects messages in a host's name, bypassing that host's core and the network."""

from now.runtime.wire import messages


def send(world, sender, receiver, *said):
    receiver.inbox.append((sender.key, messages.bundle(list(map(messages.encode, said)))))
    world.wake(receiver)
