"""`now demo`: a network in several processes that founds itself, grows and shrinks.

- `scenario`: the stages and their checks. `calls`: the stage that tries the other applications.
- `network`: the parent's view of the nodes. `worker`: a process that hosts some of them.
"""
