"""Reads: a node asks any cluster a question about its state, and believes a quorum's answer.

The member list and the store are built on these. A read takes no block, and one round trip.

    app        the node that asks: finds the cluster's roster, and counts the answers
    server     a member: answers, now or once the state allows it
    download   fetches bytes by their digests, from any nodes that have them
    messages   what they send

A quorum, which is more than a majority, makes reads linearizable. This is the read-only
optimisation of PBFT (Castro and Liskov, "Practical Byzantine Fault Tolerance", section 5.1): any
two quorums share an honest member, so a read sees all that an earlier read or write has seen. A
quorum also signs each handover, so no quorum answers for a roster that has been replaced.
"""
