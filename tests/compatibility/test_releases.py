"""What users made with an earlier release works unchanged. Each folder beside this file is one release."""

import json
import shlex
import sys
import tomllib
from pathlib import Path

import pytest
from typer.testing import CliRunner

import perpro_cli.main
from tests.compatibility import surface
from tests.compatibility.running import copy_to_free_ports, openapi_of, up
from tests.e2e.processes import Launcher

each_release = pytest.mark.parametrize(
    "release", sorted(Path(__file__).parent.glob("v[0-9]*")), ids=lambda folder: folder.name
)


def recorded(release, part):
    return json.loads((release / "surface.json").read_text())[part]


def part_like(whole, part):
    """As much of a JSON document as `part` speaks of."""
    if isinstance(whole, dict) and isinstance(part, dict):
        return {name: part_like(whole[name], part[name]) for name in part if name in whole}
    if isinstance(whole, list) and isinstance(part, list) and len(whole) == len(part):
        return list(map(part_like, whole, part))
    return whole


def run_commands(release):
    """In this process, since starting an interpreter for each would take longer than all the rest."""
    notes = json.loads(Path("notes.json").read_text())
    for command in tomllib.loads((release / "commands.toml").read_text())["command"]:
        _, *arguments = shlex.split(command["line"].format(**notes))
        result = CliRunner().invoke(perpro_cli.main.app, arguments, catch_exceptions=False)
        assert result.exit_code == command.get("status", 0), f"{command['line']}\n{result.output}"
        if expected := command.get("prints"):
            assert part_like(json.loads(result.stdout), expected) == expected, command["line"]


@each_release
@pytest.mark.slow
def test_its_federation_program_commands_and_routes_work_unchanged(release, tmp_path, monkeypatch):
    """One test, because most of its cost is that of starting the federation."""
    folder, log = tmp_path / "federation", "engines/ruote/audit.jsonl"
    copy_to_free_ports(release / "test-only-federation", folder)
    monkeypatch.chdir(folder)
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    launcher, old_records = Launcher(folder), (folder / log).read_text()

    with up(launcher) as gateway:
        program = launcher.run(sys.executable, release / "program.py")
        assert (program.returncode, program.stdout) == (0, "All is as it was.\n"), program.stderr
        run_commands(release)
        assert list(surface.breaks(recorded(release, "rest"), surface.rest(openapi_of(gateway)))) == []

    assert (folder / log).read_text().startswith(old_records + "{")


@each_release
@pytest.mark.parametrize("part", ["python", "commands", "grpc", "files"])
def test_its_public_surface_is_all_still_there(release, part):
    assert list(surface.breaks(recorded(release, part), getattr(surface, part)())) == []


OPTIONAL, REQUIRED = {"required": False, "default": 1}, {"required": True}


@pytest.mark.parametrize(
    ("old", "new", "is_a_break"),
    [
        ({"a": OPTIONAL}, {}, True),
        ({"a": OPTIONAL}, {"a": REQUIRED}, True),
        ({"a": REQUIRED}, {"a": OPTIONAL}, False),
        ({"a": OPTIONAL}, {"a": {**OPTIONAL, "default": 2}}, True),
        ({}, {"a": REQUIRED}, True),
        ({}, {"a": {**OPTIONAL, "keys": {"b": REQUIRED}}}, False),
        ({"choices": ["a", "b"]}, {"choices": ["b"]}, True),
        ({"choices": ["a", "b"]}, {"choices": ["c", "b", "a"]}, False),
        ({"positions": ["a", "b"]}, {"positions": ["a", "c", "b"]}, True),
        ({"positions": ["a", "b"]}, {"positions": ["a", "b", "c"]}, False),
        ({"id": "string = 1"}, {"id": "string = 2"}, True),
    ],
)
def test_a_break_is_told_from_an_addition(old, new, is_a_break):
    assert bool(list(surface.breaks({"thing": old}, {"thing": new}))) is is_a_break
