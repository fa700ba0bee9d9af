"""The diagram on the architecture page, the tree, import-linter's layers and the tests' folders all agree."""

import re
import tomllib

import pytest

from tests.e2e.processes import ROOT

PAGE = (ROOT / "docs/background/architecture.md").read_text()
SERVICES = {"sidecar": "perpro_sidecar", "gateway": "perpro_gateway", "cli": "perpro_cli"}


def drawn(package):
    """The package's column of the diagram, row by row."""
    heading, *rows = [[cell.split() for cell in line.split("│")] for line in PAGE.splitlines() if "│" in line]
    return [set(row[heading.index([package])]) for row in rows if row[heading.index([package])]]


def entries(folder):
    """A folder that holds nothing but caches is left over from another version."""
    folders = [path for path in folder.iterdir() if path.is_dir() and any(path.glob("*.[pj][ys]"))]
    return {f"{path.name}/" for path in folders} | {path.name for path in folder.glob("*.py")} - {"__init__.py"}


@pytest.mark.parametrize(("top", "package"), SERVICES.items())
def test_the_diagram_shows_the_tree(top, package):
    assert set().union(*drawn(package)) == entries(ROOT / top / package)


def test_the_diagram_shows_the_librarys_folders():
    folders = {entry for entry in entries(ROOT / "sdk/perpro") if entry.endswith("/")}

    assert set(re.search(r"the library: (.*)", PAGE)[1].split()) == folders


@pytest.mark.parametrize("package", SERVICES.values())
def test_the_diagrams_rows_are_the_layers_that_are_enforced(package):
    contracts = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["importlinter"]["contracts"]
    (layers,) = [contract["layers"] for contract in contracts if contract.get("containers") == [package]]

    rows = [{re.sub(r"/|\.py", "", entry) for entry in row - {"console/"}} for row in drawn(package)]

    assert rows == [set(layer.split(" | ")) for layer in layers]


@pytest.mark.parametrize(("top", "package"), SERVICES.items())
def test_the_tests_mirror_the_source(top, package):
    folders = {entry for entry in entries(ROOT / "tests" / top) if entry.endswith("/")}

    assert set() < folders <= entries(ROOT / top / package)
