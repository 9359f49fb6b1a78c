"""Analysis of the protocol at sizes that the simulator cannot reach.

`plan` bounds the risk and estimates the cost of a cluster size, with `risk` and `cost`.
`models` has the numerical models that test that bound and the paper's theorems.
"""
