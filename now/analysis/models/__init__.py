"""Models, which abstract the protocol so as to reach large sizes. They need the `lab` extra.

composition   clusters as counts of honest and faulty members, and the adversaries
attack        runs of that model: how long until a roster is captured
compare       that model against the real protocol
overlay       the overlay's degrees, expansion and mixing
lemmas        the paper's Lemmas 1 to 3, and Theorem 4
studies       the measurements of `now model report`, which `plots` draws
"""
