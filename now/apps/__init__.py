"""The applications. Each is whole in its own folder, and imports only those that it is built on.

    broadcast   NOW-Broadcast (Algorithm 11)
    agree       NOW-Agree (Algorithm 12), and `claim`
    aggregate   NOW-Aggregate (Algorithm 13)
    sample      NOW-Sample (Algorithm 14), and `random`
    tags        a member's tags
    direct      messages from one node to another
    streams     the journal, from which subscriptions resume
    reads       questions to any cluster, on which the next three are built
    members     the list of all members
    store       keys and values, watches and locks
    recovery    the authority's replacement of the arbiter

To add one (the counter in `tests/apps/test_new_app.py` is an example):

1. Make a folder with an `App` (see `now.apps.context`), which runs at each node. If clusters are to
   agree on anything, add an `AppState` (see `now.machine.app_state`), which they replicate.
2. Name the `App` in `registry.APPS`.

Its records take `@items.tag(n)` or `@messages.tag(n)`, with any number that is not yet in
`tests/runtime/wire-5.txt`. That file is then written again, and once it has been released a new tag
needs a new wire version. Users reach the application through a method in `now.node.calls`.
"""
