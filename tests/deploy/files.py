"""Readers for the files under deploy/, so that tests run what is written there."""

import json
import re
import shlex
from pathlib import Path

import yaml

CHECKOUT = Path(__file__).parents[2]
DEPLOY = CHECKOUT / "deploy"


def context(root):
    """The files under `root` that .dockerignore lets a builder see. The last match decides."""
    lines = (CHECKOUT / ".dockerignore").read_text().splitlines()
    wildcards = {"**/": "(.*/)?", "*": "[^/]*", ".": r"\."}
    rules = []
    for line in (line for line in lines if line and not line.startswith("#")):
        pattern = re.sub(r"\*\*/|[*.]", lambda found: wildcards[found[0]], line.removeprefix("!"))
        rules.insert(0, (re.compile(f"{pattern}(/.*)?"), line.startswith("!")))
    names = (path.relative_to(root).as_posix() for path in root.rglob("*") if path.is_file())
    return {
        name
        for name in names
        if next((allowed for pattern, allowed in rules if pattern.fullmatch(name)), True)
    }


def stages():
    """Each stage of the Dockerfile, as pairs of an instruction and the rest of its line."""
    found = []
    for line in (DEPLOY / "Dockerfile").read_text().splitlines():
        if line and not line.startswith("#"):
            instruction, rest = line.split(maxsplit=1)
            if instruction == "FROM":
                found.append([])
            found[-1].append((instruction, rest))
    return found


def image():
    """What the Dockerfile tells an engine about running the image."""
    final = dict(stages()[-1])
    return {
        "entrypoint": json.loads(final["ENTRYPOINT"]),
        "command": json.loads(final["CMD"]),
        "healthcheck": json.loads(final["HEALTHCHECK"].partition(" CMD ")[2]),
        "environment": variables(final["ENV"]),
        "user": final["USER"],
        "volume": final["VOLUME"],
    }


def variables(line):
    return dict(pair.split("=", 1) for pair in shlex.split(line))


def compose():
    return yaml.safe_load((DEPLOY / "compose.yaml").read_text())


def unit():
    lines = (DEPLOY / "now.service").read_text().splitlines()
    return dict(line.split("=", 1) for line in lines if "=" in line and not line.startswith("#"))


def manifests():
    """By kind."""
    documents = [yaml.safe_load(path.read_text()) for path in DEPLOY.glob("kubernetes/*.yaml")]
    return {document["kind"]: document for document in documents}
