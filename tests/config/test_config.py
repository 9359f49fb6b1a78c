"""`Config`: its checks, and the files that it is saved to and loaded from."""

import dataclasses
import pickle
import shutil
import stat
from pathlib import Path

import pytest

from now import Config, ConfigError, Timing
from over import Rules
from transport import Authority, Identity, Limits

GOLDEN = Path(__file__).parents[1] / "golden"
AUTHORITY = Authority(Identity(bytes([1]) * 32))
IDENTITY = Identity(bytes([2]) * 32)
OVERLAY = Rules(links=6, floor=6, cap=12, tries=3, walk_time=3_300_000)

# The files under golden/ are version 1 as released. They must load for good: never regenerate them.
RELEASED = {
    "certified": Config(
        identity=IDENTITY,
        authority=AUTHORITY.identity.id,
        certificate=AUTHORITY.admit(IDENTITY.key, founder=1, founders=4),
        listen="0.0.0.0:7000",
        advertise="node.example:7000",
        seeds=["192.0.2.1:7000", "[2001:db8::1]:7000"],
        cluster_size=8,
        cascade=True,
        overlay=OVERLAY._replace(cap=10),
        timing=Timing(suspect=8000),
        limits=Limits(max_peers=64, dial_timeout=2.5),
        max_inbound_bytes=1_000_000,
        max_unsent_bytes=2_000_000,
        max_unread=100,
        max_unread_bytes=3_000_000,
        exchange="paper",
    ),
    "open": Config(
        identity=IDENTITY,
        open_network='café "7"',
        sole_founder=True,
        cluster_size=16,
        cascade=False,
        overlay=OVERLAY,
        exchange="paper",
    ),
    "served": Config(
        identity=IDENTITY,
        open_network="served",
        sole_founder=True,
        overlay=OVERLAY,
        api="[::1]:7001",
        exchange="paper",
    ),
    "tagged": Config(
        identity=IDENTITY,
        open_network="tagged",
        sole_founder=True,
        overlay=OVERLAY,
        tags={"role": "db", "app.example/zone": "Zürich", "": '\x7f\0\r\n"\\'},
        exchange="paper",
    ),
    "grouped": Config(
        identity=IDENTITY, open_network="grouped", sole_founder=True, overlay=OVERLAY
    ),
}


def assert_loads_as(directory, expected):
    loaded = Config.load(directory)
    assert loaded.identity.seed == expected.identity.seed
    assert dataclasses.replace(loaded, identity=expected.identity) == expected


def contents(directory):
    return {path.name: path.read_text("utf-8") for path in directory.glob("node.*")}


@pytest.fixture
def data_dir(tmp_path):
    return shutil.copytree(GOLDEN / "certified", tmp_path / "node")


@pytest.mark.parametrize("name", RELEASED)
def test_released_files_load_and_are_what_save_writes(name, tmp_path):
    assert_loads_as(GOLDEN / name, RELEASED[name])
    RELEASED[name].save(tmp_path)
    assert_loads_as(tmp_path, RELEASED[name])
    saved = contents(tmp_path)
    assert f'exchange = "{RELEASED[name].exchange}"\n' in saved["node.toml"]
    saved["node.toml"] = saved["node.toml"].replace('exchange = "paper"\n', "")
    assert saved == contents(GOLDEN / name)


@pytest.mark.parametrize(
    ("old", "new", "exchange"),
    [
        ("cascade = true", "", "grouped"),
        ("cluster_size = 8", "", "grouped"),
        ("tries = 3", "", "grouped"),
        ("cascade = true", 'cascade = true\nexchange = "grouped"', "grouped"),
        ("cascade = true", 'exchange = " Paper"', "paper"),
        ("cascade = true", "cascade = false  # Edited.", "paper"),
    ],
)
def test_only_a_generated_file_implies_the_papers_exchange(old, new, exchange, data_dir):
    path = data_dir / "node.toml"
    path.write_text(path.read_text().replace(old, new))
    assert Config.load(data_dir).exchange == exchange


def test_the_golden_files_hold_every_setting():
    text = "".join(contents(GOLDEN / name)["node.toml"] for name in RELEASED)
    names = {field.name for field in dataclasses.fields(Config)}
    names -= {"identity", "certificate", "directory"}
    assert {name for name in names if f"{name} = " not in text and f"[{name}]" not in text} == set()


def test_the_key_is_private_and_never_replaced(tmp_path):
    data_dir = tmp_path / "new" / "node"
    RELEASED["open"].save(data_dir)
    assert stat.S_IMODE((data_dir / "node.key").stat().st_mode) == 0o600
    before = contents(data_dir)
    with pytest.raises(ConfigError, match=f"holds the key of node {IDENTITY.id}"):
        Config(open_network="other", sole_founder=True).save(data_dir)
    assert contents(data_dir) == before
    RELEASED["certified"].save(data_dir)
    assert_loads_as(data_dir, RELEASED["certified"])


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le"])
@pytest.mark.parametrize("name", RELEASED)
def test_files_load_as_editors_save_them(name, encoding, newline, tmp_path):
    for file, text in contents(GOLDEN / name).items():
        (tmp_path / file).write_bytes(("\ufeff" + text.replace("\n", newline)).encode(encoding))
    assert_loads_as(tmp_path, RELEASED[name])


@pytest.mark.parametrize(
    ("encoding", "cause"), [("cp1252", "line 2 is not Unicode"), ("utf-16-le", "UTF-8")]
)
def test_an_unmarked_encoding_is_not_guessed(encoding, cause, data_dir):
    (data_dir / "node.toml").write_bytes(contents(GOLDEN / "open")["node.toml"].encode(encoding))
    with pytest.raises(ConfigError, match=f"node.toml: .*{cause}"):
        Config.load(data_dir)


@pytest.mark.parametrize(
    ("file", "old", "new", "cause"),
    [
        ("node.toml", "cluster_size", "cluster-size", "did you mean cluster_size?"),
        ("node.toml", "suspect", "suspcet", "'suspcet' in [timing]; did you mean suspect?"),
        ("node.toml", "suspect", "cascade", "did you mean cascade above the first table?"),
        ("node.toml", "cascade", "suspect", "did you mean suspect in [timing]?"),
        ("node.toml", "[timing]", "[timings]", "did you mean timing?"),
        ("node.toml", "size = 8", 'size = "8"', "cluster_size must be a whole number, not '8'"),
        ("node.toml", "size = 8", "size = 2", "cluster_size must be from 4 to 128, not 2"),
        ("node.toml", "cascade = true", 'exchange = "group"', "grouped or paper, not 'group'"),
        ("node.toml", "cascade", "exchange", "exchange must be grouped or paper, not True"),
        ("node.toml", "tries", "exchange", "did you mean exchange above the first table?"),
        ("node.toml", "true", "1", "cascade must be true or false, not 1"),
        ("node.toml", "cascade = ", "cascade =\xa0", "in cascade; retype the no-break space"),
        ("node.toml", '"0.0.0.0:7000"', "\u201ca:1\u201d", "retype the left double quotation mark"),
        ("node.toml", '"0.0.0.0:7000"', "0.0.0.0:7000", 'in listen; text goes in "quotes"'),
        ("node.toml", "version", "```toml\nversion", "remove the ``` lines"),
        ("node.toml", "true", "True", "not valid TOML: Invalid value (at line 7"),
        ("node.toml", "8000", "8.0", "timing: suspect must be a whole number, not 8.0"),
        ("node.toml", "2.5", "nan", "limits: dial_timeout must be positive and finite"),
        ("node.toml", "cap = 10", "cap = 2", "overlay: cap (2) must be at least 3"),
        ("node.toml", "192.0.2.1:7000", "192.0.2.1", "seeds: bad address '192.0.2.1'"),
        ("node.toml", "advertise", "# advertise", "listen: cannot advertise the wildcard"),
        ("node.toml", "version = 1", "", "version is missing"),
        ("node.toml", "version = 1", "version = 2", "reads version 1, not 2"),
        ("node.key", "key 1", "key 2", "reads version 1, not 2"),
        ("node.key", " 0202", " 0302", "the key is damaged"),
        ("node.key", " 0202", " 0z02", "expected pairs of hex digits"),
        ("node.key", "secret-key", "certificate", "starts with `now-secret-key 1`"),
        ("node.cert", " 1 95", " 1 94", "damaged certificate"),
    ],
)
def test_an_error_names_the_file_and_the_cause(file, old, new, cause, data_dir):
    (data_dir / file).write_text((data_dir / file).read_text().replace(old, new, 1))
    with pytest.raises(ConfigError) as caught:
        Config.load(data_dir)
    assert str(caught.value).startswith(str(data_dir / file))
    assert cause in str(caught.value)
    assert "02020202" not in str(caught.value)


@pytest.mark.parametrize("file", ["node.toml", "node.key", "node.cert"])
def test_a_missing_file_is_named(file, data_dir):
    (data_dir / file).unlink()
    with pytest.raises(ConfigError, match=f"cannot read .*{file}: No such file"):
        Config.load(data_dir)


@pytest.mark.parametrize(
    ("base", "change", "cause"),
    [
        ("open", {"open_network": None}, "set exactly one of authority"),
        ("open", {"sole_founder": False}, "seeds is empty"),
        ("open", {"seeds": "127.0.0.1:7000"}, "seeds must be a list"),
        ("open", {"seeds": ["127.0.0.1:0"]}, "cannot dial"),
        ("open", {"identity": IDENTITY.seed}, "identity must be a transport.Identity, not bytes"),
        ("open", {"directory": 7}, "directory must be a path, not 7"),
        ("open", {"directory": ""}, "directory must be a path, not ''"),
        ("open", {"max_unread": 0}, "max_unread must be at least 1"),
        ("open", {"limits": Limits(max_packet=1000)}, "max_packet must be at least"),
        ("open", {"tags": ["role"]}, "tags must be a mapping"),
        ("open", {"tags": {"rack": 7}}, "tags: 'rack' must be text, not 7; put it in quotes"),
        ("open", {"tags": {7: "rack"}}, "tags: a name must be text"),
        ("open", {"tags": {"rack": "\ud800"}}, "not valid Unicode"),
        ("open", {"tags": {"a": "é" * 256}}, "512 bytes of UTF-8, not 513"),
        ("open", {"tags": dict.fromkeys(map(str, range(33)), "")}, "at most 32"),
        ("certified", {"open_network": "both"}, "set exactly one of authority"),
        ("certified", {"certificate": None}, "requires a certificate"),
        ("certified", {"identity": Identity(bytes(32))}, "issued for another key"),
        ("certified", {"authority": IDENTITY.id}, "not signed by this network's authority"),
        ("certified", {"authority": "alice"}, "authority: expected the 64 hex digits"),
        ("certified", {"sole_founder": True}, "sole_founder is for an open network"),
        ("certified", {"certificate": AUTHORITY.admit(IDENTITY.key, founders=129)}, "at most 128"),
    ],
)
def test_settings_that_cannot_work_are_refused(base, change, cause):
    with pytest.raises(ConfigError, match=cause):
        dataclasses.replace(RELEASED[base], **change)


def test_tags_are_a_frozen_copy():
    tags = {"ab": "é" * 255}
    config = dataclasses.replace(RELEASED["open"], tags=tags)
    tags.clear()
    assert config.tags == pickle.loads(pickle.dumps(config)).tags == {"ab": "é" * 255}
    assert hash(config) == hash(dataclasses.replace(config))
    assert config != RELEASED["open"]
    with pytest.raises(TypeError):
        config.tags["more"] = ""


def test_repr_keeps_the_secret():
    assert IDENTITY.seed.hex() not in repr(RELEASED["open"])
    assert repr(IDENTITY.seed) not in repr(RELEASED["open"])
