"""NOW beside py-libp2p's GossipSub and Serf, on loopback. It needs Linux."""
