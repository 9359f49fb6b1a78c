"""The fault bound, quorum and majority of a roster. Rosters vary in size, so each has its own."""


def tolerated(size: int) -> int:
    """`f`, the most faulty members under which a roster is safe."""
    return (size - 1) // 3


def quorum(size: int) -> int:
    """The fewest members such that any two such sets share an honest one: 2f + 1 of 3f + 1."""
    return (size + tolerated(size)) // 2 + 1


def majority(size: int) -> int:
    """More than half: by the paper's majority rule, the fewest who speak for their cluster."""
    return size // 2 + 1
