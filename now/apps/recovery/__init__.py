"""Recovery: the authority replaces an arbiter that is gone for good.

    survey   one node asks all the others what they still have of the store and the names
    plan     chooses what to restore, and says what may be lost
    rescue   fetches the chosen copy, before anything is given up for it
    state    the signed `Recovery`, and what it does to each cluster
    app      makes the plan, and submits it
    fence    spreads it, and keeps the old arbiter from serving

Nobody can tell a dead cluster from one behind a partition, so the protocol never does this itself.
"""
