"""What leaves a checkout, as an sdist, a wheel or Docker's build context, holds no stray key."""

import shutil
import subprocess
import sys
import tarfile
import tomllib
import zipfile

import pytest

from tests.deploy import files
from tests.deploy.files import CHECKOUT

PROJECT = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())
PACKAGES = PROJECT["tool"]["hatch"]["build"]["targets"]["wheel"]["packages"]
PLACES = (".", "net", "now", "now/control/page", "over/n0", "docs", "examples", "deploy/kubernetes")
STRAYS = ("authority.key", "node.key", "api.token", "state.db-wal", "register.toml", "key.copy")


def names_in(root):
    return {path.relative_to(root).as_posix() for path in root.rglob("*") if path.is_file()}


@pytest.fixture(scope="module")
def tree(tmp_path_factory):
    """A copy of the checkout with no .gitignore to help, and the files that the packages need."""
    root = tmp_path_factory.mktemp("tree")
    for name in (*PACKAGES, "deploy", "examples", "pyproject.toml", "README.md"):
        if (source := CHECKOUT / name).is_dir():
            shutil.copytree(source, root / name, ignore=shutil.ignore_patterns("__pycache__", ".*"))
        else:
            shutil.copy(source, root)
    needed = {name for name in names_in(root) if name.split("/")[0] in PACKAGES}
    for place in PLACES:
        (root / place).mkdir(parents=True, exist_ok=True)
        for name in STRAYS:
            (root / place / name).write_text("secret")
    return root, needed


def test_the_sdist_and_the_wheel_hold_the_source_and_no_stray_file(tree, tmp_path):
    root, needed = tree
    build = (sys.executable, "-P", "-m", "hatchling", "build", "--directory", tmp_path)
    subprocess.run(build, cwd=root, check=True)
    with tarfile.open(*tmp_path.glob("*.tar.gz")) as sdist:
        held = {name.partition("/")[2] for name in sdist.getnames()}
    assert held >= needed | {"README.md", "pyproject.toml", "deploy/kubernetes/roll.sh"}
    assert not [name for name in held if name.endswith(STRAYS)]
    with zipfile.ZipFile(*tmp_path.glob("*.whl")) as wheel:
        assert {name for name in wheel.namelist() if ".dist-info/" not in name} == needed


def test_the_build_context_holds_the_source_and_nothing_else(tree):
    root, needed = tree
    assert files.context(root) == needed | {"README.md", "pyproject.toml"}
