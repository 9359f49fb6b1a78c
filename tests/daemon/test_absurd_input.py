"""Huge numbers and deep nesting, in any file or variable, give a short error that says where."""

import json
from pathlib import Path

import pytest

from now import Config, ConfigError
from now.config import files
from now.config.config import schema
from now.daemon import settings
from now.daemon.testnet.manifest import Manifest, Shape

DIGITS = "9" * 5000
LISTS = "[" * 5000 + "]" * 5000
TOML = {
    "decimal": (f"cluster_size = {DIGITS}", "over 30 digits"),
    "too large for a float": (f"timing.suspect = -{DIGITS[:400]}", "over 30 digits"),
    "hex": (f"seeds = [0x{DIGITS}]", "over 30 digits"),
    "lists": (f"seeds = {LISTS}", "too deeply"),
    "inline tables": ("tags = " + "{a = " * 5000 + "1" + "}" * 5000, "too deeply"),
    "dotted keys": ("tags" + ".a" * 1100 + " = 1", "too deeply"),
    "headings": ("[tags" + ".a" * 1100 + "]", "too deeply"),
}
NUMBERS = {
    name: path for name, path in settings._VARIABLES.items() if schema()[path] in (int, float)
}


def assert_clear(error, *words):
    assert len(error) < 500
    assert [word for word in words if word not in error] == []


@pytest.mark.parametrize("kind", TOML)
def test_each_toml_file(now, kind):
    line, cause = TOML[kind]
    now("init", "--founder", "127.0.0.1:7000")
    admit = ("admit", now("keygen").strip(), "--address", "127.0.0.1:7000", "--out", ".")
    for name in ("register.toml", "node.toml", "network.toml"):  # Each is read before the last.
        Path(name).write_text(f"version = 1\n{line}\n")
        assert_clear(now.fails(*admit), name, cause)
    assert_clear(now.fails("run"), "node.toml", cause)


def test_a_register_holds_only_text(now):
    now("init", "--founder", "127.0.0.1:7000")
    Path("register.toml").write_text("version = 1\n[admitted]\na.b = 1\n")
    assert_clear(now.fails("revoke", now("keygen").strip()), "register.toml", "must be text")


@pytest.mark.parametrize("text", [DIGITS, DIGITS[:4000], f"-{DIGITS[:400]}", LISTS], ids=len)
def test_each_numeric_variable(tmp_path, text):
    base = {"NOW_OPEN_NETWORK": "test", "NOW_SOLE_FOUNDER": "1"}
    for name, path in NUMBERS.items():
        with pytest.raises(ConfigError) as caught:
            settings.load(tmp_path, list(settings.from_environment({**base, name: text})))
        assert_clear(str(caught.value).lower(), path[-1])


@pytest.mark.parametrize("data", [DIGITS, "91" * 5000 + "00", "ddffffffff"], ids=len)
def test_keys_certificates_and_revocations(tmp_path, data):
    readers = {
        "now-secret-key": files.read_key,
        "now-certificate": files.read_certificate,
        "now-revocation": lambda path: files.parse_revocation(path.read_bytes(), str(path)),
    }
    for label, read in readers.items():
        for text in (f"{label} 1 {data}", f"{label} {data} 00"):
            (tmp_path / label).write_text(text)
            with pytest.raises(ConfigError) as caught:
                read(tmp_path / label)
            assert_clear(str(caught.value), label)


def test_a_file_without_end(tmp_path):
    (tmp_path / files.SETTINGS).symlink_to("/dev/zero")
    with pytest.raises(ConfigError, match="over 64 MiB"):
        Config.load(tmp_path)


@pytest.mark.parametrize(
    "change",
    [
        ('"nodes": 7', f'"nodes": {DIGITS}'),
        ('"nodes": 7', f'"nodes": {DIGITS[:400]}'),
        ('"nodes": 7', f'"nodes": {LISTS}'),
        ('"launched": false', '"launched": true'),
        ("[]}\n", f'[{{"name": "n0", "id": "", "process": {DIGITS[:400]}}}]}}'),
    ],
    ids=range(5),
)
def test_a_testnets_manifest(now, change):
    text = json.dumps(Manifest(shape=Shape(nodes=7, procs=1)).model_dump()) + "\n"
    Path("testnet.json").write_text(text.replace(*change))
    assert_clear(now.fails("testnet", "status", "--dir", "."), "testnet.json is damaged")
