"""Generates well-formed values of any wire type, from pieces of real traffic and from nonsense."""

from collections import defaultdict, deque

import msgpack

from now.runtime.wire import digest, items
from tests.fuzz.shapes import ITEMS, PACKED, fits, shape_of
from transport.codec import Malformed, pack, unpack

SIGNED = b"signed by whoever can".ljust(64)
"""Stands for a good signature of a liar's own, on whatever it is checked against."""

_NUMBERS = [-1, 0, 1, 2, 3, 7, 255, 2**31, 2**40 - 1, 2**60 - 1, 2**63, 2**64 - 1]
_TEXTS = ["", "\x1b[2J", "nobody:1", "0.0.0.0:0", "\U0001f600" * 255]
_KEPT = 8
_MAX_DEPTH = 7


def trusting(verify, liars):
    """Wrap a core's `verify`, so that the keys in `liars` can sign anything as `SIGNED`.

    That is what they could do anyway, and saves knowing what each kind of message signs.
    """

    def check(key, network, purpose, data, signature):
        return (
            key in liars if signature == SIGNED else verify(key, network, purpose, data, signature)
        )

    return check


class ValueGenerator:
    """`learn` records real values, `vary` mutates one, and `make` gives one of a wanted type."""

    def __init__(self, dice):
        self.dice = dice
        self.signs = True
        self.hints = {}
        """By field name, the values that would get a message past its reader's first checks."""
        self.seen = defaultdict(lambda: deque(maxlen=_KEPT))
        """The latest values: of each class, under each field name, and bytes of each length."""
        self._packed = {}  # For a class and a field of bytes: the class in it, or `items`.

    def learn(self, value, owner=None, name=None):
        if hasattr(value, "_fields"):
            self.seen[type(value)].append(value)
            for field, part in zip(value._fields, value, strict=True):
                self.seen[field].append(part)
                self.learn(part, type(value), field)
        elif isinstance(value, tuple):
            for part in value[:2] + value[2:][-1:]:
                self.learn(part, owner, name)
        elif isinstance(value, bytes):
            if len(value) in (8, 32, 64):
                self.seen[len(value)].append(value)
            if (inner := self._unpacked(value, owner, name)) is not None:
                self.seen[32].append(digest(value))
                self.learn(inner)

    def make(self, kind):
        """A changed copy of a real `kind`, or a new one."""
        if self.seen[kind] and self.dice.random() < 0.6:
            return self.vary(self.dice.choice(self.seen[kind]))
        return self._new(shape_of(kind), None, None, 0)

    def vary(self, value):
        for _ in range(self.dice.choice([1, 1, 2, 3])):
            value = self._changed(shape_of(type(value)), value, None, None, 0)
        return value

    def _unpacked(self, data, owner, name):
        if not data or not 0x90 < data[0] <= 0xDC or len(data) in (8, 32, 64):
            return None
        known = self._packed.get((owner, name))
        for kind in [known] if known else [items, *PACKED]:
            try:
                inner = items.decode(data) if kind is items else unpack(kind, data)
            except Malformed:
                continue
            self._packed[owner, name] = kind
            return inner
        return None

    def _repacked(self, value, tagged):
        data = items.encode(value) if tagged else pack(value)
        self.seen[32].append(digest(data))
        return data

    def _changed(self, shape, value, owner, name, depth):
        dice = self.dice
        if shape.form == "union" and dice.random() < 0.7:
            shape = next(part for part in shape.parts if fits(part, value))
        if shape.form in ("record", "row") and value:
            place, parts = dice.randrange(len(value)), list(value)
            if shape.form == "record":
                owner, name = shape.kind, value._fields[place]
            parts[place] = self._changed(shape.parts[place], parts[place], owner, name, depth + 1)
            if shape.form == "row":
                return tuple(parts)
            changed = shape.kind(*parts)
            if self.signs and "signature" in value._fields and dice.random() < 0.8:
                return self._as_own(changed)
            return changed
        if shape.form == "list" and value and dice.random() < 0.8:
            place = dice.randrange(len(value))
            part = self._changed(shape.parts[0], value[place], owner, name, depth + 1)
            before, after = value[:place], value[place + 1 :]
            options = [(*before, part, *after)] * 4 + [before + after, value * 2, value[::-1]]
        elif shape.form == "int":
            options = [value + 1, value - 1, value + 2, dice.choice(_NUMBERS)]
        elif shape.form == "bytes" and (inner := self._unpacked(value, owner, name)) is not None:
            inner = self._changed(shape_of(type(inner)), inner, None, None, depth + 1)
            options = [self._repacked(inner, self._packed[owner, name] is items)]
        else:
            options = []
        if options and fits(shape, choice := dice.choice(options)) and dice.random() < 0.9:
            return choice
        return self._new(shape, owner, name, depth, hinted=False)

    def _as_own(self, statement):
        """Signed by the liar, and in its name if the statement gives one."""
        own = {"signature": SIGNED}
        own |= {n: self.hints[n] for n in ("voter", "member", "sender") if n in self.hints}
        signed = statement._replace(**{n: v for n, v in own.items() if n in statement._fields})
        return signed if fits(shape_of(type(signed)), signed) else statement

    def _new(self, shape, owner, name, depth, hinted=True):
        dice = self.dice
        if shape.form == "bytes" and shape.low == 64 and self.signs and dice.random() < 0.7:
            return SIGNED
        if hinted and name in self.hints and dice.random() < 0.85:
            real = [self.hints[name]]
        else:
            real = self.seen[name] if name and dice.random() < 0.4 else ()
        if real and fits(shape, value := dice.choice(real)):
            return value
        return self._from_nothing(shape, owner, name, depth)

    def _from_nothing(self, shape, owner, name, depth):
        dice = self.dice
        form, kind, parts, low, high = shape
        if form == "record":
            if depth and self.seen[kind] and dice.random() < 0.5:
                return dice.choice(self.seen[kind])
            fields = zip(parts, kind._fields, strict=True)
            return kind(*(self._new(part, kind, field, depth + 1) for part, field in fields))
        if form == "plain":
            return msgpack.unpackb(pack(self._new(parts[0], None, None, depth)), use_list=False)
        if form == "row":
            return tuple(self._new(part, owner, name, depth + 1) for part in parts)
        if form == "union":
            return self._new(dice.choice(parts), owner, name, depth)
        if form == "list":
            count = dice.choice([0, 1, 1, 1, 2, 3, 5]) if depth < _MAX_DEPTH else 0
            count = max(low or 0, min(count, 5 if high is None else high))
            return tuple(self._new(parts[0], owner, name, depth + 2) for _ in range(count))
        if form == "int":
            options = [*_NUMBERS, *range(12), low, high]
        elif form == "str":
            options = [*_TEXTS, *self.seen["address"]]
        elif form == "bytes":
            options = [self._bytes(shape, owner, name, depth)]
            options = [data for data in options if fits(shape, data)] or [bytes(low or 0)]
        else:
            options = {"bool": [True, False], "NoneType": [None], "literal": kind}[form]
        return dice.choice([option for option in options if fits(shape, option)])

    def _bytes(self, shape, owner, name, depth):
        dice = self.dice
        if shape.high is None or (shape.high > 64 and shape.low != shape.high):
            known = self._packed.get((owner, name))
            if depth < _MAX_DEPTH and dice.random() < (0.9 if known else 0.5):
                kind = known or dice.choice([items, dice.choice(PACKED)])
                inner = dice.choice(ITEMS) if kind is items else kind
                if self.seen[inner] and dice.random() < 0.5:
                    value = self._changed(
                        shape_of(inner), dice.choice(self.seen[inner]), None, None, depth + 1
                    )
                else:
                    value = self._from_nothing(shape_of(inner), None, None, depth + 1)
                return self._repacked(value, kind is items)
        size = shape.low or dice.choice([0, 1, 8, 32, 32, 32])
        if self.seen[size] and dice.random() < 0.75:
            return dice.choice(self.seen[size])
        return dice.choice([bytes(size), dice.randbytes(size)])
