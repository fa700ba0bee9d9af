import asyncio
import json
import shlex

import pytest
from typer.testing import CliRunner

from perpro_cli.main import app


class Shell:
    """Runs `perpro` commands in the federation's folder, on a thread so that the servers keep serving."""

    async def __call__(self, line, status=0, stdin=None):
        options = {"input": stdin, "catch_exceptions": False, "env": {"COLUMNS": "200"}}
        result = await asyncio.to_thread(CliRunner().invoke, app, shlex.split(line), **options)
        assert result.exit_code == status, result.output
        return result

    async def json(self, line, status=0):
        return json.loads((await self(f"{line} --json", status)).stdout)


@pytest.fixture
def run(fed, monkeypatch):
    monkeypatch.chdir(fed.folder)
    return Shell()


@pytest.fixture
async def online(live, run):
    live.point_profiles_at_gateway()
    return live


@pytest.fixture
def store():
    """Nothing here depends on the kind of database."""
