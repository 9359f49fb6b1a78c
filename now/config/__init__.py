"""A node's settings, and the files that hold them.

- `config`: the public `Config`, its checks, and its mapping to `node.toml`.
- `files`: the formats of settings, keys, certificates and revocations.
- `directories`: syncing the directories that hold secrets, and keeping those out of git.
- `advice`: warnings about settings that are valid but do not work.
- `presets`: time-outs for loopback, a LAN and a WAN.
"""
