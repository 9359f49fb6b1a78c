"""The list of all members, at the nodes that ask for one. The paper has none.

    census   reads every cluster's records, and knows when it has missed nobody
    table    the records, kept current from announcements
    app      the calls, and when a list has to be built again

Every record comes from a cluster, so a faulty member chooses only its own address and tags.
"""
