"""What the outcome of an operation means to its caller."""

from now.apps.store.records import CAPACITY, Operation, Outcome, Status
from now.errors import Conflict, Error, LimitError, NotOwner


def result(operation: Operation, outcome: Outcome | None) -> object:
    """The new revision for a put, and for a delete whether the key was there."""
    if outcome is None:
        return Error(
            f"the store has lost this node's session, by a recovery or a long absence, so the"
            f" change to {operation.key!r} may or may not have been made; read the key"
        )
    if outcome.status > Status.ABSENT:
        return refusal(operation.key, outcome)
    return outcome.status == Status.DONE if operation.value is None else outcome.revision


def refusal(key: str, outcome: Outcome) -> Error:
    if outcome.status == Status.CONFLICT:
        return Conflict(key, outcome.revision)
    if outcome.status == Status.NOT_OWNER:
        return NotOwner(f"{key!r} is owned by another node; only that may change it")
    return LimitError(
        f"this node has used its quota: no writer may take more of the store's {CAPACITY >> 20} MiB"
        " than it leaves free; delete keys, or make them smaller"
    )
