"""Keeping out keys that have been caught lying, or whose certificates are revoked.

A proof goes to the members of one cluster, which logs a `Ban` and announces it. Every other cluster
then logs it too. So the list is in every snapshot, and reaches nodes that join later.
"""

from itertools import islice
from typing import NamedTuple

from now.cluster.evidence import Conflict
from now.cluster.roster_store import RosterStore
from now.machine.bans import MAX_BANNED, Ban
from now.machine.records import NO_ID, BanCause, Incarnation
from now.membership.replicas import Replicas
from now.runtime.context import Context
from now.runtime.wire import messages
from transport.codec import unpack
from transport.identity import AdmissionError, Revocation

_AT_ONCE = 64


@messages.tag(44)
class Revoke(NamedTuple):
    revocation: Revocation


class _SignedVote(NamedTuple):
    cluster: bytes
    epoch: int
    height: int
    round: int
    kind: int
    block: bytes


class _SignedRun(NamedTuple):
    incarnation: Incarnation
    first: int
    last: int
    digest: bytes


class Bans:
    """Checks proofs of misbehaviour and revocations, and has this node's cluster log them."""

    def __init__(self, ctx: Context, roster_store: RosterStore, replicas: Replicas) -> None:
        self.banned: dict[bytes, BanCause] = {}
        """The cause for each key that some cluster is known to have banned."""
        self._ctx = ctx
        self._roster_store = roster_store
        self._replicas = replicas
        self._proofs: dict[bytes, Conflict | Revoke] = {}
        self._announced: set[bytes] = set()
        ctx.on(Conflict, self._on_conflict)
        ctx.on(Revoke, self._on_revoke)

    def revoke(self, revocation: Revocation) -> None:
        self._ctx.admission.check_revocation(revocation)
        full = sum(cause == BanCause.REVOKED for cause in self.banned.values()) >= MAX_BANNED
        if full and revocation.key not in self.banned:
            raise ValueError(f"this network holds {MAX_BANNED} revocations, and can take no more")
        self._take(revocation.key, Revoke(revocation))

    def hear(self, key: bytes, cause: BanCause) -> bool:
        """Take an announcement. Several clusters may make it, so False means a repeat."""
        if key in self._announced or len(self._announced) >= 2 * MAX_BANNED:
            return False
        self._announced.add(key)
        self.banned.setdefault(key, cause)
        self._ctx.soon(self.audit)
        return True

    def audit(self) -> None:
        """Learn from the replicas, and have them log what they lack."""
        for replica in self._replicas.live:
            self.banned |= replica.state.banned
        self._proofs = {key: proof for key, proof in self._proofs.items() if key not in self.banned}
        for replica in self._replicas.live:
            lacking = (key for key in self.banned if key not in replica.state.banned)
            for key in sorted(lacking)[:_AT_ONCE]:
                replica.mempool.witness(Ban(key, self.banned[key], announce=False))

    def beat(self) -> None:
        self.audit()
        for key, proof in islice(self._proofs.items(), _AT_ONCE):
            self._propose(key, proof)

    def _on_conflict(self, sender: bytes, conflict: Conflict) -> None:
        key, purpose, statements = conflict.key, conflict.purpose, (conflict.one, conflict.other)
        # Keys are free, so only a proof against a member may take up room.
        if self._knows(key) or not self._roster_store.names(key):
            return
        if _contradict(purpose, *(data for data, _ in statements)) and all(
            self._ctx.verify(key, purpose.encode(), *statement) for statement in statements
        ):
            self._ctx.blame(key, f"signed two conflicting {purpose}s")
            self._take(key, conflict)
        else:
            self._ctx.blame(sender, "made a false accusation")

    def _on_revoke(self, sender: bytes, revoke: Revoke) -> None:
        if self._knows(revoke.revocation.key):
            return
        try:
            self._ctx.admission.check_revocation(revoke.revocation)
        except AdmissionError:
            self._ctx.blame(sender, "sent a false revocation")
        else:
            self._take(revoke.revocation.key, revoke)

    def _knows(self, key: bytes) -> bool:
        return key in self.banned or key in self._proofs

    def _take(self, key: bytes, proof: Conflict | Revoke) -> None:
        if not self._knows(key) and len(self._proofs) < 2 * MAX_BANNED:
            self._proofs[key] = proof
            self._propose(key, proof)

    def _propose(self, key: bytes, proof: Conflict | Revoke) -> None:
        cause = BanCause.REVOKED if isinstance(proof, Revoke) else BanCause.MISBEHAVED
        for replica in self._replicas.live:
            self._ctx.multicast(replica.roster.peers(), proof)
            replica.mempool.witness(Ban(key, cause, announce=True))


def _contradict(purpose: str, *signed: bytes) -> bool:
    if purpose == "vote":
        one, other = (unpack(_SignedVote, data) for data in signed)
        # The founders' log has the same name each time that an authority's network is founded.
        return one != other and one._replace(block=other.block) == other and one.cluster != NO_ID
    run, rival = (unpack(_SignedRun, data) for data in signed)
    return run != rival and (run.incarnation, run.first) == (rival.incarnation, rival.first)
