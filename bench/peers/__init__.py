"""A benchmark of NOW beside js-libp2p's GossipSub and Serf, on loopback. It needs Linux.

- `__main__`: the parts and their tables. `worker_pool`: the measurements common to all systems.
- `network` and `rivals`: start NOW's network, and those of GossipSub and Serf.
- `now_worker`, `gossipsub_worker` and `serf_worker`: the processes that host each system's nodes.
- `serve` and `report`: a worker's request loop, and its reports of deliveries.
- `gauge`: the machine's speed meanwhile.
"""
