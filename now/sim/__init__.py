"""The deterministic simulator: real cores on a virtual network, so that a seed replays any failure.

    world          hosts, packets, disks and the clock
    run            a world with every checker attached
    checks/        the checkers, one for each guarantee
    faulty/        the Byzantine behaviours
    bad_network    random and adversarial delays
    packets        reading what nodes send

The scenarios of `now sim`:

    scenarios      `simulate`, its report, and `churn` and `polynomial`
    hostile        `f` faulty members in one cluster, with crashes and delays
    applications   agreement, aggregation and sampling under attack
    twins          two honest cores under one key
    outages        crashes and partitions that outlast every time-out

`uniformity` tests statistically that the coin and randCl are unbiased.
"""
