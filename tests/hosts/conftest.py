"""Fixtures for tests on hosts in network namespaces."""

import contextlib
import os
import shutil

import pytest

from tests.hosts import containers
from tests.hosts.network import Network

TOOLS = ("curl", "ip", "nft", "nsenter", "ping", "setpriv", "unshare", "vde_switch", "wirefilter")


@pytest.fixture(scope="session", autouse=True)
def prerequisites():
    missing = [tool for tool in TOOLS if not shutil.which(tool)]
    if os.geteuid() or missing:
        lacks = ", ".join(missing if os.geteuid() == 0 else ["root"])
        pytest.exit(f"these tests need {lacks}; see docs/develop.md", returncode=1)


@pytest.fixture
def network(tmp_path):
    print(f"the hosts' files and logs are in {tmp_path}")
    with contextlib.ExitStack() as stack:
        yield Network(stack, tmp_path)


@pytest.fixture(scope="session")
def image(tmp_path_factory):
    return containers.build(tmp_path_factory.mktemp("image"))
