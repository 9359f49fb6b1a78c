"""Certifies the nodes of a testnet and picks their seeds, as the operator of a network would."""

import random
from collections.abc import Sequence

from now.config.config import Config
from now.runtime.settings import Params, Timing
from transport import Authority, Identity, Revocation

_SEEDS = 3


class Registrar:
    """Holds a network's authority and shared settings, and makes a `Config` for each new node."""

    def __init__(self, params: Params, timing: Timing, authority: Authority | None = None) -> None:
        self._params = params
        self._timing = timing
        self.authority = authority or Authority.generate()
        self._random = random.Random()

    def revoke(self, key: bytes) -> Revocation:
        return self.authority.revoke(key)

    def seeds(self, honest: Sequence[str]) -> list[str]:
        return self._random.sample(honest, min(_SEEDS, len(honest)))

    def enrol(self, honest: Sequence[str], *, founder: int = 0, founders: int = 0) -> Config:
        """Certify a new node, and draw its seeds from the addresses of running honest nodes."""
        identity = Identity.generate()
        return Config(
            identity=identity,
            authority=self.authority.identity.id,
            certificate=self.authority.admit(identity.key, founder=founder, founders=founders),
            seeds=self.seeds(honest),
            cluster_size=self._params.cluster_size,
            cascade=self._params.cascade,
            overlay=self._params.overlay,
            exchange=self._params.exchange,
            timing=self._timing,
        )
