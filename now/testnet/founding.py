"""The founding loop: certifies a network's founders, gives them seeds, and starts them.

Every launcher founds its network here, and supplies only the way to start one node: in this
process, in a worker, or in a process of its own. The nodes then run the founding protocol
(`now.membership.founding`) among themselves.
"""

from collections.abc import Awaitable, Callable, Mapping, Sequence
from typing import NamedTuple

from now.config.config import Config
from now.errors import ConfigError
from now.membership.discovery import MAX_FOUNDERS
from now.testnet.hosted import CoreFactory
from now.testnet.registrar import Registrar


class Founder(NamedTuple):
    """A certified founder that is ready to be started."""

    number: int
    """Its number in its certificate, from 0."""
    config: Config
    behaviour: str | None
    """The name of its faulty behaviour, or None if it is honest."""


async def found_network(
    registrar: Registrar,
    behaviours: Sequence[str | None],
    start: Callable[[Founder], Awaitable[str | None]],
) -> list[str]:
    """Start one founder for each behaviour, in order, and return the honest ones' known addresses.

    `start` returns the founder's address, or None if it did not wait to learn it. It must not wait
    for membership, which takes the founders that come later. The first founder must be honest, and
    its address must be returned.

    Each founder's seeds are earlier honest founders. Discovery goes both ways along a seed, so the
    honest are connected without help from the faulty.
    """
    honest: list[str] = []
    for number, behaviour in enumerate(behaviours):
        config = registrar.enrol(honest, founder=number, founders=len(behaviours))
        address = await start(Founder(number, config, behaviour))
        if behaviour is None and address is not None:
            honest.append(address)
    return honest


def founder_behaviours(nodes: int, faulty: Mapping[str, int]) -> list[str | None]:
    """List a behaviour for each founder, honest ones (None) first so that they can be seeds.

    `faulty` maps a behaviour to how many have it. Raises `ConfigError` if they could not found.
    """
    if not 1 <= nodes <= MAX_FOUNDERS:
        raise ConfigError(f"nodes must be from 1 to {MAX_FOUNDERS}, not {nodes}; add() any more")
    liars: list[str] = []
    for behaviour, count in faulty.items():
        CoreFactory().core(behaviour)  # Refuses an unknown name.
        if count < 0:
            raise ConfigError(f"faulty[{behaviour!r}] must not be negative: {count}")
        liars += [behaviour] * count
    if 3 * len(liars) >= nodes:
        raise ConfigError(
            f"{len(liars)} of {nodes} founders are faulty; founding needs fewer than a third"
        )
    return [*[None] * (nodes - len(liars)), *liars]
