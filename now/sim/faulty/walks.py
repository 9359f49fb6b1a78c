"""Attacks on walks, by members of the clusters on their way."""

from now.cluster.mempool import Echo, ItemEcho
from now.cluster.sending import Envelope
from now.machine.records import Hop, Referral, Return
from now.membership.cluster_monitor import Probe
from now.runtime.wire import items
from now.sim.faulty.base import Faulty


class Steerer(Faulty):
    """Ends every walk at the coalition's target, and names the coalition as where it ended."""

    to_all = True

    def prepare(self) -> None:
        self._diverted: Envelope | None = None

    def tamper(self, peer: bytes, message: object) -> object | None:
        if not isinstance(message, Envelope):
            return message
        messages = tuple(map(self._redirected, message.messages))
        if messages == message.messages:
            return message
        if self._diverted != message and (target := self.coalition.target()):
            self._diverted = message
            diverted = Envelope(
                message.source, message.epoch, target.cluster, target.epoch, messages
            )
            self.lie(self.coalition.honest(target), diverted)
        return message._replace(messages=messages)

    def _redirected(self, data: bytes) -> bytes:
        match message := items.decode(data):
            case Return(offer=offer) if offer.roster:
                offer = offer._replace(
                    roster=self.own_roster(offer.roster.cluster, offer.roster.epoch)
                )
                return items.encode(message._replace(offer=offer))
            case Referral(member=member, roster=roster):
                return items.encode(Referral(member, self.own_roster(roster.cluster, roster.epoch)))
        return steered(data)


class Swallower(Faulty):
    """Relays no hop, offer or decision, and witnesses none. Calls its cluster dead."""

    to_all = True

    def tamper(self, peer: bytes, message: object) -> object | None:
        if isinstance(message, Probe) and message.healthy:
            return message._replace(healthy=False)
        return None if isinstance(message, Envelope | Echo | ItemEcho) else message


def steered(message: bytes) -> bytes:
    """If it is a hop, one that ends the walk where it arrives."""
    hop = items.decode(message)
    return items.encode(hop._replace(time_left=0)) if isinstance(hop, Hop) else message
