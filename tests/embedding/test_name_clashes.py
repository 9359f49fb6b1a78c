"""Projects that have a `now`, `transport` or `over` of their own."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

PYTHON_M_PYTEST = [sys.executable, "-m", "pytest"]
PYTEST = [sys.executable, "-P", "-m", "pytest"]  # Like the script, it leaves `.` off the path.
NOW = str(Path(sys.executable).with_name("now"))
ASKS = "def test_asks(now_testnet):\n    assert callable(now_testnet)\n"
OWN = """
import now, over, transport

def test_own():
    assert now.MINE and over.MINE and transport.MINE
"""


@pytest.fixture
def project(tmp_path):
    """Writes the files that are named, and runs a command beside them."""

    def run(command, *own, tests="", **variables):
        for name in own:
            (tmp_path / name).parent.mkdir(exist_ok=True)
            (tmp_path / name).write_text("MINE = True\n")
        (tmp_path / "test_project.py").write_text(tests)
        # Other plugins only take time.
        options = "-q -W error -p no:asyncio -p no:anyio -p no:hypothesispytest -p no:xdist"
        environment = os.environ | {"PYTEST_ADDOPTS": options, **variables}
        done = subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True
        )
        return done.returncode, done.stdout + done.stderr

    return run


@pytest.mark.parametrize(
    ("command", "own"),
    [
        (PYTHON_M_PYTEST, "{}.py"),
        (PYTEST, "{}/__init__.py"),
        pytest.param(PYTHON_M_PYTEST, "{}/__init__.py", marks=pytest.mark.soak),
        pytest.param(PYTEST, "{}.py", marks=pytest.mark.soak),
    ],
)
def test_its_tests_get_its_own_modules_and_the_fixture_names_the_clash(
    project, tmp_path, command, own
):
    _, report = project(command, *map(own.format, ("now", "over", "transport")), tests=OWN + ASKS)
    assert "1 passed, 1 error" in report, report
    assert f"{tmp_path / own.format('now')} hides the package `now`" in report


@pytest.mark.soak
@pytest.mark.parametrize(
    ("options", "outcome"),
    [
        ([], "1 passed"),
        (["-p", "no:now"], "fixture 'now_testnet' not found"),
        (["-p", "no:now", "-p", "now.pytest_plugin"], "1 passed"),
        (["-p", "now.pytest_plugin"], "1 passed"),
    ],
)
def test_the_plugin_is_turned_on_and_off_by_its_names(project, options, outcome):
    assert outcome in project([*PYTEST, *options], tests=ASKS)[1]


def test_the_plugin_loads_none_of_our_packages(project):
    _, loaded = project([sys.executable, "-c", "import now_over_pytest, sys; print(*sys.modules)"])
    assert "pytest" in loaded.split()
    assert not {"now", "over", "transport"}.intersection(loaded.split())


@pytest.mark.parametrize(
    "own", ["transport.py", pytest.param("over/__init__.py", marks=pytest.mark.soak)]
)
def test_importing_now_and_running_it_name_the_file_and_the_remedy(project, tmp_path, own):
    for status, said in [
        project([sys.executable, "-c", "import now"], own),
        project([sys.executable, "-m", "now", "status"], own),
        project([NOW, "status"], own, PYTHONPATH=str(tmp_path)),
    ]:
        assert status == 1
        assert said.splitlines()[-1].startswith(f"ImportError: {tmp_path / own} hides the package")
        assert "rename it" in said


def test_a_directory_that_is_no_package_hides_nothing(project):
    assert project([sys.executable, "-c", "import now"], "transport/bus.py") == (0, "")


@pytest.mark.soak
def test_the_command_and_its_workers_ignore_the_modules_of_the_current_directory(project):
    pytest.importorskip("uvloop", reason="an embedded node does without it, but no command does")
    try:
        up = [NOW, "testnet", "up", "--nodes", "1"]
        status, said = project(up, "now.py", "over.py", "transport.py")
        assert status == 0, said
    finally:
        project([NOW, "testnet", "down"])
