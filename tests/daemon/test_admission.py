"""`init`, `keygen`, `admit` and `revoke`, with no node running."""

import shutil
import stat
from pathlib import Path

import pytest

from now import Config
from now.config import files
from now.config.presets import PRESETS
from transport import Identity

FOUNDERS = ["a.example:7000", "192.0.2.2:7000", "[2001:db8::3]:7000", "127.0.0.1:7004"]


@pytest.fixture
def made(now):
    flags = [part for founder in FOUNDERS for part in ("--founder", founder)]
    return now("init", "--dir", "net", *flags, "--cluster-size", 32, "--timing", "wan")


def admit(now, name, address, *flags):
    node = now("keygen", "--dir", name).strip()
    return now.json("admit", node, "--dir", "net", "--address", address, "--out", name, *flags)


def tree():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def test_init_says_what_the_size_tolerates_and_never_replaces_a_network(now, made):
    assert "Clusters have 22 to 48 members" in made
    assert stat.S_IMODE(Path("net/authority.key").stat().st_mode) == 0o600
    before = tree()
    assert "there is a network here" in now.fails("init", "--dir", "net", "--founder", "a:1")
    assert tree() == before


@pytest.mark.parametrize(
    ("founders", "cause"),
    [(["a"], "port"), (["0.0.0.0:1"], "cannot dial"), (["a:0"], "cannot dial"),
     (["a:1", " A:1"], "given twice")],
)  # fmt: skip
def test_init_refuses_founders_that_cannot_be_reached(now, founders, cause):
    assert cause in now.fails("init", *(f"--founder={founder}" for founder in founders))
    assert not tree()


def test_keygen_keeps_a_key(now):
    first = now.json("keygen", "--dir", "a")
    assert first["created"]
    assert now.json("keygen", "--dir", "a") == {"id": first["id"], "created": False}


@pytest.mark.parametrize(
    ("place", "listen"),
    list(enumerate(["0.0.0.0:7000", "0.0.0.0:7000", "[::]:7000", "127.0.0.1:7004"])),
)
def test_a_founder_needs_only_public_files(now, made, place, listen):
    node = now("keygen", "--dir", "host").strip()
    now("admit", node, "--dir", "net", "--address", FOUNDERS[place], "--out", "post")
    assert {path.name for path in Path("post").iterdir()} == {"node.toml", "node.cert"}
    secrets = [files.read_key(Path(key)).seed for key in ("host/node.key", "net/authority.key")]
    sent = "".join(path.read_text() for path in Path("post").iterdir())
    assert not any(secret.hex() in sent for secret in secrets)
    config = Config.load(shutil.copytree("post", "host", dirs_exist_ok=True))
    assert (config.certificate.founder, config.certificate.founders) == (place, 4)
    assert (config.listen, config.advertise) == (listen, FOUNDERS[place])
    assert set(config.seeds) == set(FOUNDERS) - {FOUNDERS[place]}
    assert (config.cluster_size, config.timing) == (32, PRESETS["wan"])
    assert config.exchange == "grouped"


def test_init_takes_an_exchange(now):
    flags = ("init", "--dir", "net", "--founder", "a:1", "--exchange")
    assert "grouped" in now.fails(*flags, "both")
    assert now.json(*flags, "paper")["exchange"] == "paper"
    admit(now, "a", "a:1")
    assert Config.load("a").exchange == "paper"


@pytest.mark.parametrize("cut", ["", "cascade = false\n"], ids=["as written", "cut down by hand"])
def test_a_network_that_names_no_exchange_keeps_the_papers(now, made, cut):
    admit(now, "a", FOUNDERS[0])
    for path in map(Path, ("net/network.toml", "a/node.toml")):
        path.write_text(path.read_text().replace('exchange = "grouped"\n', "").replace(cut, ""))
    before = tree()
    admit(now, "a", FOUNDERS[0])
    assert (tree() == before) == (not cut)
    admit(now, "b", FOUNDERS[1])
    assert Config.load("a").exchange == Config.load("b").exchange == "paper"


def test_a_founders_place_is_given_out_once(now, made):
    first = admit(now, "a", FOUNDERS[0])
    assert first["founder"]
    assert not admit(now, "b", FOUNDERS[0])["founder"]
    before = tree()
    assert admit(now, "a", FOUNDERS[0]) == first
    assert tree() == before


def test_a_refused_admission_changes_nothing(now, made):
    node = admit(now, "a", "a:1", "--tag", "zone=east")["id"]
    assert Config.load("a").tags == {"zone": "east"}
    other, secret = now("keygen", "--dir", "b").strip(), Path("b/node.key").read_text().split()[2]
    before = tree()
    for id, address, out, cause in [
        (other, "b:1", "a", f"belongs to node {node}"),
        (node, "b:1", "a", "exists, with other settings"),
        (other, "b", "b", "--address"),
        (other[:8], "b:1", "b", "not a node's id"),
        (secret, "b:1", "b", "not a node's id"),
    ]:
        message = now.fails("admit", id, "--dir", "net", "--address", address, "--out", out)
        assert cause in message
        assert secret[:64] not in message
    assert tree() == before


def test_a_revoked_key_is_not_admitted_again(now, made):
    node = admit(now, "a", "a:1")["id"]
    line = now("revoke", node, "--dir", "net")
    assert files.parse_revocation(line.encode("utf-16"), "").key.hex() == node
    assert "revoked" in now.fails("admit", node, "--dir", "net", "--address", "a:1", "--out", "c")


def test_revoke_takes_a_prefix_that_just_one_admitted_id_has(now, made):
    node = admit(now, "a", "a:1")["id"]
    twin = next(each.id for each in iter(Identity.generate, None) if each.id[0] == node[0])
    now("admit", twin, "--dir", "net", "--address", "b:1", "--out", "b")
    before = tree()
    for prefix, cause in ((node[0], "2 ids start with"), ("0" * 16, "no id"), ("", "not a node's")):
        assert cause in now.fails("revoke", prefix, "--dir", "net")
    assert tree() == before
    assert now.json("revoke", twin[:16].upper(), "--dir", "net")["id"] == twin
