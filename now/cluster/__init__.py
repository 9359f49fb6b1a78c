"""What makes a few nodes act as one reliable process: rosters, a log, a coin, majority acceptance.

Everything here is synchronous, and takes its time and randomness from a `Context`.
"""
