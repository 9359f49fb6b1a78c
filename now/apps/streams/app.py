"""Gives the notes of each turn their cursors, and keeps the journal."""

from dataclasses import replace

from now.apps.context import App, AppContext
from now.apps.streams import rows
from now.apps.streams.journal import Journal, Kept, KeptRun, Pruned, Turn, length, read
from now.runtime.notes import Broadcasts, Event, Journaled, Message, Missed, Note
from now.runtime.writes import with_payloads
from transport.codec import pack, unpack

MAX_BYTES = 64 * 2**20
_OVERHEAD = 512  # Of an entry, or of a topic in a run, in memory.


class StreamsApp(App):
    """The core passes each turn's notes through `record`."""

    def __init__(self, node: AppContext) -> None:
        super().__init__(node)
        self.journal = Journal(Pruned())
        self._again: int | None = None

    @property
    def name(self) -> str:
        """How a cursor starts. A node that has lost its state has another journal."""
        return f"{self._ctx.key[:4].hex()}-{self._node.nonce.hex()}-"

    def resume(self) -> None:
        """No clock outlasts a restart, so `retention` starts afresh."""
        ctx = self._ctx
        if data := ctx.recovered.value("pruned"):
            self.journal = Journal(unpack(Pruned, data))
        for _, data in sorted(ctx.recovered.take("journal").items()):
            self._add(rows.decode(data), len(data))

    def deliver_again(self, after: int) -> None:
        """A crash has kept the entries after this position from the program."""
        self._again = after

    def record(self, notes: list[Note]) -> list[Note]:
        """The notes with their cursors, and then a `Journaled` if any has one."""
        if not notes and self._again is None:
            return notes
        start = self.journal.end if self._again is None else self._again
        again, self._again = self._since(start), None
        notes = [*again, *self._number(notes)]
        return [*notes, Journaled(start, self.journal.end)] if self.journal.end > start else notes

    def beat(self) -> None:
        self._prune()

    def _number(self, notes: list[Note]) -> list[Note]:
        name, position = self.name, self.journal.end
        numbered: list[Note] = []
        kept: list[Kept] = []
        stored: list[Kept] = []
        for place, note in enumerate(notes):
            if isinstance(note, Broadcasts):
                note.journal, note.position = name, position + 1
                position += len(note.payloads)
                if run := note.run:
                    whole = KeptRun(note.sender, note.first, _topics(notes, place), run.body)
                    stored.append(whole)
                    kept.append(whole._replace(data=run.batch, post=run.post))
            elif isinstance(note, Message | Event | Missed):
                position += 1
                stored.append(note)
                kept.append(note)
                if not isinstance(note, Missed):
                    note = replace(note, cursor=f"{name}{position}")
            numbered.append(note)
        if kept:
            data = rows.encode(stored)
            runs = (each.data for each in stored if isinstance(each, KeptRun))
            self._ctx.persist(("journal", self.journal.end), with_payloads(data, runs))
            self._add(kept, len(data))
            if self.journal.size > MAX_BYTES:
                self._prune()
        return numbered

    def _add(self, kept: list[Kept], size: int) -> None:
        start = self.journal.end
        parts = sum(len(each.topics) if isinstance(each, KeptRun) else 1 for each in kept)
        end = start + sum(map(length, kept))
        self.journal.add(Turn(start, end, kept, size + parts * _OVERHEAD, self._ctx.now))

    def _since(self, start: int) -> list[Note]:
        notes: list[Note] = []
        while turn := self.journal.next_turn(start):
            notes += [note for _, note in read(turn, self.name, start, lambda _: True)]
            start = turn.end
        return notes

    def _prune(self) -> None:
        ctx = self._ctx
        if gone := self.journal.prune(ctx.now - ctx.timing.retention, MAX_BYTES):
            for turn in gone:
                ctx.persist_later(("journal", turn.start), None)
            ctx.persist_later(("pruned",), pack(self.journal.pruned))


def _topics(notes: list[Note], first: int) -> tuple[tuple[str, int], ...]:
    """Of the run that starts with this note."""
    topics = []
    for place in range(first, len(notes)):
        note = notes[place]
        if not isinstance(note, Broadcasts) or (note.run and place > first):
            break
        topics.append((note.topic, len(note.payloads)))
    return tuple(topics)
