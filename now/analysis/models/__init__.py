"""Models, which abstract the protocol so as to reach sizes that the simulator cannot.

They need the `lab` extra.
"""
