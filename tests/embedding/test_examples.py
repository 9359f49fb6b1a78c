"""The examples of the applications, run as their readers would run them."""

import re
import subprocess
import sys
from pathlib import Path

EXAMPLES = Path(__file__).parents[2] / "examples"


def lines_of(name):
    result = subprocess.run([sys.executable, EXAMPLES / name], capture_output=True, text=True)
    assert (result.returncode, result.stderr) == (0, "")
    return result.stdout.splitlines()


def test_every_instance_takes_the_operators_settings_alone():
    settings = [line.split(" ", 1)[1] for line in lines_of("config_service.py")]
    assert settings == ["{'version': 2, 'log_level': 'debug'}"] * 8


def test_a_new_leader_follows_one_that_left():
    terms = [
        re.match(r"term (\d): all (\d) nodes follow (\w+)", line).groups()
        for line in lines_of("leader_election.py")
    ]
    assert [term[:2] for term in terms] == [("1", "6"), ("2", "5")]
    assert terms[0][2] != terms[1][2]


def test_the_private_average():
    assert lines_of("private_average.py") == ["8 nodes measure 21.0 degrees on average"]
