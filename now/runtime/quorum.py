"""How many members of a roster it takes."""


def tolerated(size: int) -> int:
    """`f`, the most faulty members under which a roster is safe."""
    return (size - 1) // 3


def quorum(size: int) -> int:
    """The fewest members such that any two such sets share an honest one."""
    return (size + tolerated(size)) // 2 + 1


def majority(size: int) -> int:
    """The fewest members whose word counts as their cluster's."""
    return size // 2 + 1
