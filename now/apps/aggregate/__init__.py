"""NOW-Aggregate (Algorithm 13): the sum of one input from each member, which every node learns.

Each cluster adds up its members' inputs, and the subtotals go up a tree of clusters.

    app          the node that asks: it has its cluster start an aggregation, and awaits the result
    member       every node: its own input, the checking of others', and the time-outs
    echo         what clusters replicate: building the tree, and counting each member once
    tallies      the arithmetic of the three methods
    key_holder   the threshold key of the `private` method

The items are in `records`, and what the caller gets is in `result`.

Departures from the paper:
- Algorithm 13 is the `estimate` method. There every cluster broadcasts its exponentials, and the
  estimate is `r / sum(W)`. Here the minima go up the tree, so one broadcast is enough, and the
  estimate is `(r - 1) / sum(W)`, which is unbiased.
- With a tree, `exact` costs no more, and so is the default.
- The paper leaves privacy to an earlier protocol. `private` is threshold ElGamal with range proofs.
"""
