"""Flags over variables over `node.toml`."""

import dataclasses
import errno
import re
import shutil
import socket
from pathlib import Path

import pytest

from now import ConfigError
from now.config.presets import PRESETS
from now.daemon import settings

TOML = """version = 1
open_network = "test"
seeds = [" file:1 "]
api = "127.0.0.1:1"
[tags]
a = "file"
b = "file"
[timing]
preset = "WAN"
beat = 1234
"""


@pytest.fixture
def load(tmp_path):
    (tmp_path / "node.toml").write_text(TOML)
    return lambda *flags, **variables: settings.load(
        tmp_path, [*settings.from_environment(variables), *flags]
    )


def test_a_preset_is_the_base_for_single_time_outs(load):
    assert load().timing == dataclasses.replace(PRESETS["wan"], beat=1234)
    timing = load(NOW_TIMING="local", NOW_TIMING_SUSPECT="4321").timing
    assert timing == dataclasses.replace(PRESETS["local"], beat=1234, suspect=4321)


def test_flags_override_variables_and_those_the_file(load):
    assert load(NOW_SEEDS="").seeds == ("file:1",)
    config = load(
        settings.Override("--api", ("api",), "127.0.0.1:3"),
        NOW_API="127.0.0.1:2",
        NOW_SEEDS="a:1, [::1]:2",
        NOW_TAGS="b=variable",
        NOW_CASCADE="Yes",
        NOW_LIMITS_DIAL_TIMEOUT="2.5",
    )
    assert (config.api, config.seeds) == ("127.0.0.1:3", ("a:1", "[::1]:2"))
    assert config.tags == {"a": "file", "b": "variable"}
    assert (config.cascade, config.limits.dial_timeout) == (True, 2.5)


def test_the_exchange_is_the_variables_or_else_what_the_file_implies(load, tmp_path):
    assert load(NOW_CLUSTER_SIZE="8", NOW_CASCADE="no").exchange == "grouped"
    assert load(NOW_EXCHANGE="PAPER").exchange == "paper"
    shutil.copy(Path(__file__).parents[1] / "golden" / "open" / "node.toml", tmp_path)
    assert load().exchange == "paper"
    assert load(NOW_EXCHANGE="grouped").exchange == "grouped"


@pytest.mark.parametrize(
    ("variable", "value", "cause"),
    [
        ("NOW_CLUSTER_SIZE", "many", "must be a whole number"),
        ("NOW_CLUSTER_SIZE", "2", "from 4 to 128"),
        ("NOW_CASCADE", "maybe", "true or false"),
        ("NOW_EXCHANGE", "both", "grouped or paper, not 'both'"),
        ("NOW_TIMING", "moon", "local, lan, wan"),
        ("NOW_TIMING_BEAT", "0", "positive"),
        ("NOW_LISTEN", "nowhere", "port"),
        ("NOW_TAGS", "bare", "NAME=VALUE"),
        ("NOW_TAGS", "=nameless", "cannot be empty"),
    ],
)
def test_an_error_names_the_variable(load, tmp_path, variable, value, cause):
    with pytest.raises(ConfigError, match=f"^{variable}: .*{re.escape(cause)}"):
        load(**{variable: value})
    assert not (tmp_path / "node.key").exists()


def test_only_a_near_miss_of_a_variable_is_remarked_on():
    variables = {"NOW_SEED": "a:1", "NOW_PORT": "tcp://10.0.0.1:80", "NOW_DIR": "."}
    assert list(settings.near_misses(variables)) == [("NOW_SEED", "NOW_SEEDS")]


def test_an_open_node_makes_its_key_once_and_not_in_place_of_a_lost_one(load, tmp_path):
    assert load().identity.id == load().identity.id
    (tmp_path / "node.key").unlink()
    (tmp_path / "node.ran").touch()
    with pytest.raises(ConfigError, match=r"cannot read .*node\.key"):
        load()


def test_on_a_kernel_without_ipv6_its_wildcard_means_ipv4(tmp_path, monkeypatch):
    def unsupported(_family):
        raise OSError(errno.EAFNOSUPPORT, "Address family not supported by protocol")

    variables = {"NOW_OPEN_NETWORK": "test", "NOW_SEEDS": "a:1", "NOW_ADVERTISE": "b:7000"}
    variables |= {"NOW_LISTEN": "[::]:7000", "NOW_API": "[::]:7001"}
    monkeypatch.setattr(socket, "socket", unsupported)
    config = settings.load(tmp_path, settings.from_environment(variables))
    assert (config.listen, config.api) == ("0.0.0.0:7000", "0.0.0.0:7001")
