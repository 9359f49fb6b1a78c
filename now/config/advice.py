"""Settings that are valid, but do not do what their author is likely to expect."""

import contextlib
from ipaddress import ip_address

from now.config.config import Config, founders_of, params_of
from now.runtime.settings import Params
from transport.address import Address


def of_addresses(config: Config) -> list[str]:
    """Names other than `localhost` are given the benefit of the doubt, on both sides."""
    own = Address.parse(config.advertise or config.listen).host
    remote = [seed for seed in config.seeds if _is_loopback(Address.parse(seed).host) is False]
    if not (_is_loopback(own) and remote):
        return []
    return [
        f"it tells peers to reach it at {own}, but from another machine, such as that of its seed"
        f" {remote[0]}, that leads nowhere; set `listen` and `advertise` to an address of this one"
    ]


def of_params(config: Config, network: Params) -> list[str]:
    """A joiner need not repeat the founders' settings, so its defaults do not count."""
    ours, defaults, found = _flat(params_of(config)), _flat(Params()), _flat(network)
    return [
        f"its setting {name} = {_shown(value)} has no effect, since the network was founded with"
        f" {_shown(found[name])}; set it to that, or found a new network"
        for name, value in ours.items()
        if value != found[name] and (founders_of(config) or value != defaults[name])
    ]


def _flat(params: Params) -> dict[str, object]:
    settings = {name: value for name, value in params._asdict().items() if name != "overlay"}
    return settings | {f"overlay.{name}": value for name, value in params.overlay._asdict().items()}


def _shown(value: object) -> str:
    return f'"{value}"' if isinstance(value, str) else str(value).lower()


def _is_loopback(host: str) -> bool | None:
    with contextlib.suppress(ValueError):
        return ip_address(host).is_loopback
    return True if host.rstrip(".").lower() == "localhost" else None
