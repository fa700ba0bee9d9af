"""A company in the demo: one folder, in which its people run real commands."""

import asyncio
import json
import shlex
import shutil
import sys
from pathlib import Path
from typing import Any

from rich.text import Text

from perpro import Denied, Reason, ServiceError
from perpro._files.cards import CARD_FILE
from perpro_cli.demo.script import Script


class Company:
    def __init__(self, root: Path, name: str, script: Script) -> None:
        self.name = name
        self.folder = root / name
        self._script = script
        self.folder.mkdir()

    def send_card_to(self, other: "Company", source: str) -> None:
        """The only thing that ever passes from one folder to another."""
        shutil.copyfile(self.folder / source / CARD_FILE, other.folder / f"{self.name}.jwt")

    async def run(self, line: str, typed: str = "") -> dict[str, Any]:
        """The command's result. A denial raises `Denied`, and any other failure `ServiceError`."""
        self._script.say(Text(f"    {self.name}$ perpro {line}", style="cyan"))
        process = await asyncio.create_subprocess_exec(
            *(sys.executable, "-P", "-m", "perpro_cli", *shlex.split(line), "--json"),
            cwd=self.folder,
            stdin=asyncio.subprocess.PIPE,
            stdout=asyncio.subprocess.PIPE,
            stderr=asyncio.subprocess.PIPE,
        )
        try:
            printed, complaint = await process.communicate(typed.encode())
        finally:
            if process.returncode is None:
                process.kill()
                await process.wait()
        try:
            result: dict[str, Any] = json.loads(printed)
        except ValueError:
            raise ServiceError(500, "failed", complaint.decode(errors="replace").strip()) from None
        if result.get("allowed") is False:
            raise Denied(Reason(result["reason"]), result["message"], result["decision_id"])
        if process.returncode:
            raise ServiceError(503, result.get("reason", "incomplete"), result.get("message") or _missed(result))
        return result


def _missed(result: dict[str, Any]) -> str:
    behind = [one for one in result.get("providers", ()) if one.get("cause")]
    return " ".join(f"{one['provider']}: {one['cause']}" for one in behind) or json.dumps(result)
