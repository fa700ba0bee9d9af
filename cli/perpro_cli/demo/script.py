"""Telling a story while checking it."""

from collections.abc import Awaitable, Iterable
from dataclasses import asdict, dataclass
from typing import Any

from rich.text import Text

from perpro import Denied, ServiceError
from perpro_cli.terminal.output import Output, console


@dataclass(frozen=True, slots=True)
class Check:
    scene: str
    what: str
    expected: str
    outcome: str
    decision_id: str | None = None

    @property
    def ok(self) -> bool:
        return self.outcome == self.expected


class Script:
    def __init__(self, output: Output) -> None:
        self._output = output
        self._scene = ""
        self.checks: list[Check] = []

    def scene(self, title: str) -> None:
        self._scene = title
        self.say(Text(f"\n{title}", style="bold"))

    def say(self, text: Text | str) -> None:
        if not self._output.as_json:
            console().print(text, soft_wrap=True)

    async def allowed(self, what: str, call: Awaitable[Any]) -> Any:
        """The call's result. If it is refused, the story cannot go on."""
        result = await call
        self._record(Check(self._scene, what, "allowed", "allowed"))
        return result

    async def refused(self, what: str, reason: str, call: Awaitable[object]) -> None:
        try:
            await call
        except (Denied, ServiceError) as refusal:
            decision_id = refusal.decision_id if isinstance(refusal, Denied) else None
            self._record(Check(self._scene, what, f"refused: {reason}", f"refused: {refusal.reason}", decision_id))
            self.say(Text(f"      {refusal.message}", style="dim"))
        else:
            self._record(Check(self._scene, what, f"refused: {reason}", "allowed"))

    def sees(self, what: str, found: Iterable[str], expected: Iterable[str]) -> None:
        self._record(Check(self._scene, what, ", ".join(sorted(expected)), ", ".join(sorted(found))))

    def broke_off(self, cause: str) -> None:
        self._record(Check(self._scene, "the next step", "allowed", cause))

    def document(self) -> list[dict[str, Any]]:
        return [{**asdict(check), "ok": check.ok} for check in self.checks]

    def _record(self, check: Check) -> None:
        self.checks.append(check)
        colour = "yellow" if check.outcome.startswith("refused") else "green"
        mark = ("  ✓ ", "green") if check.ok else ("  ✗ ", "bold red")
        line = Text.assemble(mark, f"{check.what:<66} ", (check.outcome or "nothing", colour if check.ok else "red"))
        self.say(line if check.ok else line.append(f" (expected {check.expected})", "bold red"))
