"""Whatever a page points to exists, and the manual's index points to every page."""

import functools
import os
import re
from pathlib import Path
from urllib.parse import unquote, urlsplit

import pytest

from tests.docs.pages import DOCS, PACKAGES, ROOT, read_page

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(DOCS.rglob("*.md"))]
# Not all of engines/, since a federation's folder has one of that name too.
SOURCES = (
    *(".ci", "benchmarks", "cli", "deploy", "docs", "fuzz", "gateway", "protos", "sdk", "sidecar", "tests", "vectors"),
    *("engines/java", "engines/perpro_engines"),
)
MADE_BY_COMMANDS = re.compile(r".*/target/.*|benchmarks/results\.json|deploy/secrets(/.*)?")

each_page = pytest.mark.parametrize("path", PAGES, ids=lambda path: str(path.relative_to(ROOT)))


def relative_links(path):
    """Each link as it is written, the file that it leads to, and its anchor."""
    for link in read_page(path).links:
        if not (parts := urlsplit(link)).scheme and not parts.netloc:
            yield link, (path.parent / unquote(parts.path)).resolve() if parts.path else path, unquote(parts.fragment)


def resolves(target, anchor):
    if not (target.is_relative_to(ROOT) and target.exists()):
        return False
    if not anchor or target.suffix != ".md":
        return True
    return anchor in {section.anchor for section in read_page(target).sections}


@functools.cache
def source_files():
    return [f"/{Path(folder, name)}" for top in SOURCES for folder, _, names in os.walk(ROOT / top) for name in names]


def is_missing(span):
    """A path from the repository's root, or the end of the path of a source file, such as `_core/direct.py`."""
    if not re.fullmatch(r"[\w.*/-]+", span) or MADE_BY_COMMANDS.fullmatch(span):
        return False
    if span.startswith(tuple(f"{top}/" for top in SOURCES)):
        return not any(any(base.glob(span.rstrip("/"))) for base in (ROOT, *(ROOT / one for one in PACKAGES)))
    if re.fullmatch(r"[^*]*\w\.(py|java|js|proto)", span):
        return not any(file.endswith(f"/{span}") for file in source_files())
    return False


@each_page
def test_its_links_resolve(path):
    assert [link for link, target, anchor in relative_links(path) if not resolves(target, anchor)] == []


@each_page
def test_the_source_paths_that_it_names_exist(path):
    assert list(filter(is_missing, read_page(path).spans)) == []


def test_the_index_lists_every_page():
    index = DOCS / "README.md"
    listed = {target for _, target, _ in relative_links(index)}

    assert [str(path.relative_to(DOCS)) for path in DOCS.rglob("*.md") if path not in {index, *listed}] == []
