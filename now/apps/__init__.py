"""The applications. Each is whole in its own folder, and imports none of the others.

    broadcast   NOW-Broadcast (Algorithm 11)
    agree       NOW-Agree (Algorithm 12), and `claim`
    aggregate   NOW-Aggregate (Algorithm 13)
    sample      NOW-Sample (Algorithm 14), and `random`
    tags        a member's tags
    direct      messages from one node to another

An application is an `App` (in `node`), which runs at each node. It may have an `AppState` (in
`now.machine.app_state`), which each cluster replicates. To add one, make a folder with these two,
and name the `App` in `registry.APPS`. The counter in `tests/apps/test_new_app.py` is a whole one to
copy. Users call it through a method in `now.node.calls`.
"""
