"""Timing presets for one machine, a LAN and a WAN, so that few users tune single time-outs."""

from now.runtime.settings import Timing

PRESETS = {
    "local": Timing(
        grace=30,
        resend=200,
        propose=500,
        gather=100,
        walk=3_000,
        beat=250,
        suspect=2_000,
        join=10_000,
        farewell=300,
    ),
    "lan": Timing(),
    "wan": Timing(
        grace=400,
        resend=1_500,
        propose=3_000,
        gather=1_500,
        walk=20_000,
        beat=2_000,
        suspect=15_000,
        founding=10_000,
        join=60_000,
        farewell=4_000,
        linger=180_000,
        retention=300_000,
    ),
}


def preset(name: object) -> Timing:
    if not isinstance(name, str) or name.strip().lower() not in PRESETS:
        raise ValueError(f"preset must be one of {', '.join(PRESETS)}, not {name!r:.80}")
    return PRESETS[name.strip().lower()]
