"""What one node does to be a member. What its cluster replicates is in `now.machine`.

Start at `lifecycle`, which owns the rest.

Finding a seat:

    discovery, founding     the paper's initialization phase, for the founders
    bootstrap               finding a working cluster to ask, by what `seeds` and `reach` agree on
    seed_server             answering those who do
    joiner                  asking for a seat, and following certificates to it

Holding a seat:

    replica, replicas       this node's copy of a cluster's state, and what it proposes for the log
    relay                   passing on walks, offers and decisions
    queues                  pacing joins, and telling joiners why they wait
    exchange_queue          having several joins and leaves share an exchange
    pings, failure_detector who is silent within the cluster, and signed suspicion of them
    round_trips             how slow the network is, from those pings
    cluster_monitor         probing other clusters

Keeping order:

    admissions, roll_calls  one seat for each key
    admission_limits        how often a key may join
    restart_check           whether a restarted node's state is out of date
    sightings               where a copy of this node may be running
    bans                    proofs of misbehaviour, and revocations

Applications plug in through `hooks`, users hear of changes through `events`, and `obstacles` tells
them what a node waits for.
"""
