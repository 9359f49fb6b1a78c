"""NOW-Sample (Algorithm 14): a member chosen uniformly at random from the whole network.

randCl chooses a cluster in proportion to its size, that cluster's coin chooses one of its members,
and the answer returns along the walk's trail.

    app     the node that asks: it shares requests among its calls, and makes up for lost walks
    walks   what clusters do: start the walks, pass them on, and pick the members
    peer    the result

`random` is a request with no walks: it takes its bytes from the coin of the node's own cluster.

Departures from the paper:
- Algorithm 14 applies the bias by size on top of randCl. Here it is applied once, as in randCl.
- Walks that go the same way share their messages, and no cluster remembers a walk. That is why
  they are not an `Operation` of `now.machine.rand_cl`, whose routes and bias they use.
"""
