"""NOW-Broadcast (Algorithm 11): every member delivers the same messages, in each sender's order.

In the paper the sender broadcasts securely within its cluster, and each cluster forwards to its
neighbours what a majority has told it. Here, in the order in which a message passes:

    sender         signs a run of messages, and offers it to its cluster until it is committed
    submissions    each member checks it; a block commits it, and makes it a post in a batch
    push           batches spread from cluster to cluster, with a majority's signatures
    delivery_log   each node delivers each origin's batches in order, and keeps them for a while
    app            hands the posts to the user, and the announcements to membership

`anti_entropy` finds what was not pushed, and `repair` fetches it. `pacer` holds senders back while
the network lags, and `fences` keeps a sender's order after a gap.

Departures from the paper:
- The secure broadcast within the cluster is its consensus.
- The paper floods every link with copies. Here a link carries one for each node, and nodes fetch
  what they lack. So one that moves meanwhile loses nothing.
"""
