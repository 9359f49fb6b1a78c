"""The docs' links resolve, and the paths and functions that they name exist."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
FENCED = re.compile(r"^ *```.*?^ *```", re.DOTALL | re.MULTILINE)
LINK = re.compile(r"\]\((?![a-z]+:)([^)\s]+)\)")
PATH = re.compile(r"(?<![\w./-])(?:now|tests|bench|over|transport|deploy|examples)/[\w./*-]*")
NOT_PATHS = ("now/network/", "now/signature/", "now/transport/")
"""Prefixes of hashed and signed strings."""

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))


def prose(page):
    return FENCED.sub("", page.read_text(encoding="utf-8"))


def anchors(page):
    """As GitHub derives them from headings."""
    headings = re.findall(r"^#+ (.+)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def resolves(page, link):
    path, _, anchor = link.partition("#")
    linked = page.parent / path if path else page
    return linked.exists() and (not anchor or anchor in anchors(linked))


@each_page
def test_links_resolve(page):
    assert [link for link in LINK.findall(prose(page)) if not resolves(page, link)] == []


@each_page
def test_named_paths_exist(page):
    spans = re.findall(r"`([^`]+)`", prose(page))
    paths = [
        path for span in spans for path in PATH.findall(span) if not path.startswith(NOT_PATHS)
    ]
    assert [path for path in paths if not any(ROOT.glob(path))] == []


@each_page
def test_named_functions_exist(page):
    named = re.findall(r"`([\w/]+\.py)::(\w+)`", prose(page))
    assert [(path, name) for path, name in named if not defines(ROOT / path, name)] == []


def defines(path, name):
    return re.search(
        rf"^ *(class|def|async def) {name}\b|^{name}\b", path.read_text(), re.MULTILINE
    )
