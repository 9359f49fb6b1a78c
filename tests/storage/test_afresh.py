"""A running node sets its state aside, once it has learned that the state is out of date."""

import asyncio
import contextlib
import dataclasses
import shutil
from pathlib import Path

import pytest

import now
from now.node.log import log
from now.runtime.writes import Write
from now.storage import database
from now.storage.data_dir import STATE
from now.storage.store import Store, Stored
from tests.storage.test_store import CONFIG, opened, recovered

OLD, NEW = {("old",): b"vote"}, {("new",): b"vote"}


@contextlib.asynccontextmanager
async def running(directory, **changes):
    config = dataclasses.replace(CONFIG, directory=directory, **changes)
    async with contextlib.AsyncExitStack() as stack:
        store = Store(config, log)
        stack.push_async_callback(store.close)
        await store.open()
        store.port = 7000
        await commit(store, OLD)
        yield store


async def commit(store, entries):
    done = asyncio.get_running_loop().create_future()
    store.commit([Write(*entry) for entry in entries.items()], [], done.set_result)
    (await done)()


async def test_the_old_state_is_kept_aside_and_the_lock_is_held(tmp_path, caplog):
    async with running(tmp_path) as store:
        store.commit([], [], lambda confirm: confirm())  # Still under way.
        assert await store.start_afresh("its key has gone further") == Stored({}, founder=False)
        with pytest.raises(now.StorageError, match="in use by another node"):
            recovered(tmp_path)
        await commit(store, NEW)
    assert caplog.text.count("state lost: joining afresh") == 1
    assert "its key has gone further" in caplog.text
    assert database.read(tmp_path / "damaged-1" / STATE)[1] == OLD
    with opened(tmp_path) as (_, header, entries):
        assert (header.founder, header.port, entries) == (False, 7000, NEW)


async def test_with_no_seeds_nothing_changes(tmp_path):
    async with running(tmp_path, seeds=[]) as store:
        with pytest.raises(now.StorageError, match=r"out of date \(why\).* Set `seeds`"):
            await store.start_afresh("why")
    assert recovered(tmp_path) == (True, OLD)


def test_no_crash_on_the_way_brings_the_old_state_back(tmp_path, monkeypatch):
    crashes = []

    def copying(move):
        def moved(source, target):
            move(source, target)
            crashes.append(shutil.copytree(tmp_path / "node", tmp_path / f"crash-{len(crashes)}"))

        return moved

    with opened(tmp_path / "node") as (data_dir, _, _), monkeypatch.context() as patch:
        data_dir.commit([Write(("old",), b"vote")], 0)
        patch.setattr(Path, "rename", copying(Path.rename))
        patch.setattr(Path, "replace", copying(Path.replace))
        data_dir.start_afresh("why")
    assert len(crashes) >= 4
    assert [recovered(crash) for crash in crashes] == [(False, {})] * len(crashes)
