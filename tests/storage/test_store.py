"""The state in a node's directory: what is stored comes back, and nothing else passes for it."""

import contextlib
import dataclasses
import random
import shutil
import sqlite3
import stat
import tempfile
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import now
from now.node.log import log
from now.runtime.writes import Write, with_payloads
from now.storage.data_dir import MARKER, STATE, DataDir
from transport import Identity

# Version 1 as released, with its log not yet folded in. It must load for good: never regenerate it.
GOLDEN = Path(__file__).parents[1] / "golden" / "state"
ENTRIES = {
    ("nonce",): b"\x01" * 16,
    (b"cluster", 1, "snapshot"): bytes(range(256)) * 40,
    (b"cluster", 1, 300, "vote", 0, 1): b"yes",
    ("delivered", b"/"): b"",
}
CONFIG = now.Config(
    identity=Identity(bytes([2]) * 32),
    open_network="test",
    sole_founder=True,
    seeds=["127.0.0.1:1"],  # Nothing here dials.
)
WAL = f"{STATE}-wal"


@contextlib.contextmanager
def opened(directory, **changes):
    data_dir = DataDir(dataclasses.replace(CONFIG, directory=directory, **changes), log, sync=False)
    with contextlib.closing(data_dir):
        yield data_dir, *data_dir.open()


def recovered(directory, **changes):
    """Whether the node may found, and its entries."""
    with opened(directory, **changes) as (data_dir, header, entries):
        data_dir.commit([Write(("gone",), bytes(9000)), Write(("gone",), None)], header.port)
        return header.founder, entries


def contents(directory):
    return {path.name: path.read_bytes() for path in directory.iterdir() if path.is_file()}


@pytest.fixture
def killed(tmp_path):
    """A directory as kill -9 leaves it."""
    return shutil.copytree(GOLDEN, tmp_path / "node")


@pytest.fixture
def stopped(killed):
    with opened(killed):
        return killed


def test_the_released_format_loads(killed):
    with opened(killed) as (_, header, entries):
        assert (header.founder, header.port, entries) == (True, 7000, ENTRIES)


PARTS = st.sampled_from([0, 1, -1, 47, 48, 256, "", "a", "ab", b"", b"a", b"/", b"\xff"])
PATHS = st.lists(PARTS, max_size=3).map(tuple)
PAYLOADS = st.lists(st.sampled_from([bytes(2000), bytes(3000), b"ab" * 600, b"small"]), max_size=3)
SHARING = PAYLOADS.map(lambda payloads: with_payloads(b"|".join([b"", *payloads]), payloads))
WRITES = st.builds(Write, PATHS, st.none() | st.binary(max_size=3) | SHARING)


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.lists(st.lists(WRITES, max_size=20), max_size=4))
def test_it_holds_what_a_dictionary_would(turns):
    model = {}
    with tempfile.TemporaryDirectory() as directory:
        for writes in turns:
            with opened(directory) as (data_dir, _, _):
                data_dir.commit(writes, 0)
            for path, value in writes:
                if value is None:
                    model = {held: v for held, v in model.items() if held[: len(path)] != path}
                else:
                    model[path] = value
            assert recovered(directory) == (True, model)


def test_a_payload_is_stored_once_and_goes_with_the_last_value_that_holds_it(tmp_path):
    payload = random.Random(1).randbytes(100_000)

    def stored_after(*writes, notes=b""):
        with opened(tmp_path) as (data_dir, _, _):
            data_dir.commit(writes, 0, notes)
        with contextlib.closing(sqlite3.connect(tmp_path / STATE)) as db:
            return db.execute("SELECT total(length(value)) FROM entries").fetchone()[0] // 100_000

    lock, block, batch = (with_payloads(b"%d%s." % (n, payload), [payload]) for n in range(3))
    assert stored_after(Write(("log", "lock"), lock)) == 1
    assert stored_after(Write(("log", "block"), block), Write(("batch",), batch), notes=lock) == 1
    assert stored_after(Write(("log",), None)) == 1
    assert recovered(tmp_path) == (True, {("batch",): batch})
    assert stored_after(Write(("batch",), b"another")) == 0


def test_the_disk_stays_flat_as_epochs_are_deleted(tmp_path):
    sizes = []
    with opened(tmp_path) as (data_dir, _, _):
        data_dir.commit([Write((b"burst", n), bytes(1 << 20)) for n in range(16)], 0)
        data_dir.commit([Write((b"burst",), None)], 0)
        for epoch in range(100):
            for height in range(10):
                data_dir.commit([Write((b"cluster", epoch, height), bytes(10_000))], 0)
            data_dir.commit([Write((b"cluster", epoch - 2), None)], 0)
            sizes.append(sum(path.stat().st_size for path in tmp_path.iterdir()))
    assert max(sizes[10:]) < 3 << 20


def sql(*statements):
    def damage(directory):
        with contextlib.closing(sqlite3.connect(directory / STATE, isolation_level=None)) as db:
            for statement in statements:
                db.execute(statement)

    return damage


def cut(name, size):
    return lambda directory: (directory / name).write_bytes(contents(directory)[name][:size])


def remove(*names):
    return lambda directory: [(directory / name).unlink() for name in names]


@pytest.mark.parametrize(
    ("damage", "changes", "cause"),
    [
        (remove(STATE, WAL), {}, "is missing"),
        (remove(STATE), {}, "is missing"),
        (remove(WAL), {}, "is out of date"),
        (remove(MARKER), {}, "node.ran is missing or damaged"),
        (cut(STATE, 0), {}, "is not a database"),
        (lambda path: (recovered(path), cut(STATE, 5000)(path)), {}, "is damaged"),
        (cut(WAL, -1), {}, "is out of date: it has 3 of 4 commits"),
        (cut(MARKER, 20), {}, "node.ran is missing or damaged"),
        (sql("DELETE FROM entries WHERE value = x'796573'"), {}, "has lost or gained rows"),
        (sql("DELETE FROM entries"), {}, "has lost or gained rows"),
        (sql("UPDATE entries SET value = x'00' WHERE value = x''"), {}, "fails its checksum"),
        (sql("DELETE FROM header"), {}, "has a damaged header"),
        (sql("PRAGMA user_version = 4"), {}, "has a damaged header"),
        (sql("DROP TABLE entries"), {}, "no such table"),
        (remove(), {"identity": Identity(bytes(32))}, "belongs to another node"),
        (remove(), {"open_network": "other"}, "belongs to another network"),
    ],
)
def test_a_damaged_state_is_set_aside_and_the_node_never_founds_again(
    killed, damage, changes, cause, caplog
):
    damage(killed)
    before = contents(killed)
    with pytest.raises(now.StorageError, match=f"{cause}.* Set `seeds`.* delete state.db"):
        recovered(killed, seeds=[], **changes)
    assert contents(killed).items() >= before.items()

    assert recovered(killed, **changes) == (False, {})
    assert cause in caplog.text
    before = {name: data for name, data in before.items() if name.startswith(STATE)}
    if before:
        assert contents(killed / "damaged-1").items() >= before.items()
    caplog.clear()
    assert recovered(killed, **changes) == (False, {})
    assert "state lost" not in caplog.text


def test_an_older_copy_of_the_database_is_not_trusted(stopped):
    backup = (stopped / STATE).read_bytes()
    for number in (1, 2):
        recovered(stopped)
        (stopped / STATE).write_bytes(backup)
        assert recovered(stopped) == (False, {})
        assert (stopped / f"damaged-{number}" / STATE).read_bytes() == backup


@pytest.mark.parametrize("name", [STATE, WAL, MARKER])
def test_a_flipped_bit_is_noticed_or_changes_nothing(killed, name, tmp_path):
    if name == STATE:
        recovered(killed)
    data, dice = contents(killed)[name], random.Random(1)
    used = [offset for offset, byte in enumerate(data) if byte]
    outcomes = []
    for offset in {*used[:40], *dice.choices(used, k=60)}:
        copy = shutil.copytree(killed, tmp_path / "copy")
        flipped = bytearray(data)
        flipped[offset] ^= 1 << dice.randrange(8)
        (copy / name).write_bytes(flipped)
        outcomes.append(recovered(copy))
        assert outcomes[-1] in [(True, ENTRIES), (False, {})], offset
        shutil.rmtree(copy)
    assert (False, {}) in outcomes


def test_a_newer_format_is_refused_and_left_alone(stopped):
    sql("PRAGMA user_version = 4", "UPDATE header SET version = 4", "DROP TABLE entries")(stopped)
    before = contents(stopped)
    with pytest.raises(now.StorageError, match="reads version 3, not 4; upgrade"):
        recovered(stopped)
    assert contents(stopped).items() >= before.items()


def test_a_first_start_that_was_cut_short_may_still_found(tmp_path):
    (tmp_path / ".draft").write_bytes(b"half a database")
    with opened(tmp_path):
        (tmp_path / MARKER).unlink()
    assert recovered(tmp_path) == (True, {})


def test_secrets_are_for_their_owner_alone(killed, tmp_path):
    CONFIG.save(killed)
    for name in ("node.key", STATE, WAL):
        (killed / name).chmod(0o644)
    for directory in (killed, tmp_path / "new"):
        CONFIG.save(directory)
        with opened(directory) as (data_dir, _, _):
            data_dir.commit([Write(("share",), b"secret")], 0)
            modes = {stat.S_IMODE((directory / n).stat().st_mode) for n in ("node.key", STATE, WAL)}
        assert modes == {0o600}


def test_a_directory_that_cannot_be_used_is_explained(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(now.StorageError, match=r"cannot keep the node's state in .*file"):
        recovered(tmp_path / "file")
