"""OVER: an expander overlay kept up by random walks.

From "Highly Dynamic Distributed Computing with Byzantine Failures" (Guerraoui, Huc, Kermarrec),
Appendix B. The functions here are the decisions that one vertex makes from its own links and a
seed. `Overlay` is a model that runs them on a whole graph in one process.

- `walk`: one hop of CTRW (Algorithm 3), and the test that biases it.
- `model`: `Overlay`, with CTRW, Link, Add and Remove (Algorithms 3 to 6).
- `links`: the first overlay, and the floor and the cap on degrees.
- `rules`: the number of links and the duration of a walk.
- `dice`: deterministic random draws from a seed.
"""

from over.dice import Dice
from over.links import deficit, first_links, surplus
from over.model import Overlay
from over.rules import TICKS, Rules
from over.walk import accepts, race, step

__all__ = [
    "TICKS",
    "Dice",
    "Overlay",
    "Rules",
    "accepts",
    "deficit",
    "first_links",
    "race",
    "step",
    "surplus",
]
