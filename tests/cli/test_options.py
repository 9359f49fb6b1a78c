"""The help of every command, and what its options refuse."""

import re

import pytest
import typer

from now.cli import _app


def walk(command, path=()):
    yield path, command
    for name, each in getattr(command, "commands", {}).items():
        yield from walk(each, (*path, name))


COMMANDS = dict(walk(typer.main.get_command(_app)))
PYTHON = re.compile(
    r"<(bool|str|int|float|path|list|[a-z ]*range|function|class)\b"  # A type.
    r"|\b(BOOLEAN|INTEGER RANGE|FLOAT|None|True|False|PosixPath)\b"
    r"|default: \(|\[\[|[{}]|\.{4}"
)


def options(*metavars):
    for path, command in COMMANDS.items():
        for each in command.params:
            if each.param_type_name == "option" and each.metavar in metavars:
                yield (*path, each.opts[0])


def test_all_help_is_whole_and_shows_nothing_of_python(now):
    assert ("kv", "import") in COMMANDS
    for path, command in COMMANDS.items():
        shown = " ".join(now(*path, "--help").split())
        assert not PYTHON.search(shown), shown
        assert command.help, path
        for each in command.params:
            is_option = each.param_type_name == "option"
            assert (each.opts[0] if is_option else each.metavar) in shown
            assert each.help or not is_option, (path, each.name)
        for name in getattr(command, "commands", ()):
            assert f" {name} " in shown


def test_a_mistake_is_one_line_on_stderr_with_the_status_2(now):
    flag = "--" + "x" * 200
    for path in COMMANDS:
        result = now.run(*path, flag)
        assert (result.status, result.out) == (2, ""), path
    assert flag in now.fails("status", flag).splitlines()[-1]


@pytest.mark.parametrize(
    "text",
    ["nan", *(pytest.param(t, marks=pytest.mark.soak) for t in ("inf", "1e999999", "9" * 5000))],
    ids=lambda text: text[:8],
)
def test_every_number_refuses_what_is_not_finite(now, text):
    found = list(options("SECONDS", "SHARE", "REVISION", *"BCGKMNPRS"))
    assert len(found) > 50
    for option in found:
        result = now.run(*option, text)
        assert (result.status, result.out) == (2, ""), option
        assert f"Invalid value for '{option[-1]}'" in result.err


def test_shares_are_also_taken_as_percentages(now):
    plan = ("plan", "--nodes", "1e2", "--cluster-size", 16)
    in_percent = now.json(*plan, "--faulty", "7%", "--risk", "0.1 %")
    assert in_percent == now.json(*plan, "--faulty", 0.07, "--risk", 0.001)
    assert in_percent["faulty_nodes"] == 7
    for option in options("SHARE"):
        for text in ("5", "101%", "-1%", "%", "5%%", "nan%"):
            assert "0% to 100%" in now.fails(*option, text), option


def test_a_tag_needs_a_name(now):
    for command in (["run"], ["admit"], ["testnet", "up"], ["testnet", "add"]):
        for tag in ("=web", " =", "n0-n3:=web"):
            assert "has no name" in now.fails(*command, "--tag", tag)


@pytest.mark.parametrize("address", ["127.0.0.1:7000", "[::1]:7000", "localhost:7000"])
def test_send_does_not_take_an_address_for_its_text(now, address):
    result = now.run("send", "5f1c", address)
    assert result.status == 2
    assert "a text must follow it" in result.err
