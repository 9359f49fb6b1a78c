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


def test_every_instance_has_the_same_settings_and_so_has_a_late_joiner():
    settings = [line.split(" ", 1)[1] for line in lines_of("config_service.py")]
    assert settings == ["{'log_level': 'debug', 'workers': 8}"] * 9


def test_a_new_leader_follows_one_that_left():
    first, second = (
        re.match(r"token (\d+): all 7 nodes follow (\w+)", line).groups()
        for line in lines_of("leader_election.py")
    )
    assert int(first[0]) < int(second[0])
    assert first[1] != second[1]


def test_the_balancer_follows_the_web_nodes():
    lines = lines_of("service_discovery.py")
    assert ["".join(re.findall(r"//(\w)", line)) for line in lines] == ["ab", "abc", "bc", "c"]


def test_the_private_average():
    assert lines_of("private_average.py") == ["8 nodes measure 21.0 degrees on average"]
