"""What a cluster replicates: the state machine that runs the maintenance phase of NOW and OVER.

Every member applies the same blocks and coins to the same `State`, so nothing here may depend on a
clock, a float or the order of a set. Start at `transition`, which applies one block.

The paper's algorithms:

    clusterization   the first clusters and the first overlay
    rand_cl          randCl: the walk that picks a cluster, and its bias by size
    join, leave      Algorithms 1 and 2
    exchange         Algorithm 9
    split, merge     section 3.3
    overlay          OVER's Link, Add and Remove

What they need without synchronous rounds:

    two_phase        a transaction between the clusters at the two ends of a walk
    contacts         following other clusters from roster to roster
    dormancy         going on without a cluster that does not answer
    incarnations     one seat for each key
    bans             keys that may have no seat
    app_state        where an application plugs in

The data are in `state`, `records`, `effects`, `batch` and `snapshot`. `seats` gives and takes a
seat, and `routes` picks a walk's next hop.
"""
