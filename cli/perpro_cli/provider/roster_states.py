"""Asking the provider's own gateway, as an operator, which rosters are in force."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from perpro import PerproError
from perpro._clients.resources import Organisation
from perpro_cli.principal.confined_client import ConfinedClient
from perpro_cli.principal.profile import Profile
from perpro_cli.provider.folder import OPERATOR
from perpro_cli.terminal.views import one_line


@dataclass(slots=True)
class RosterStates:
    found: dict[tuple[str, str], Organisation] = field(default_factory=dict)
    """By organisation and engine."""
    troubles: dict[str, str] = field(default_factory=dict)
    """By engine that could not be asked."""


def ask_engines(folder: Path, engines: Iterable[str], operators: Sequence[Path] = ()) -> RosterStates:
    """Each engine is asked as one operator after another, since they may have different ones."""
    states = RosterStates()
    for engine in engines:
        for operator in operators or [folder / "principals" / OPERATOR]:
            try:
                items = _ask(operator, engine)
            except PerproError as error:
                states.troubles.setdefault(engine, one_line(getattr(error, "message", str(error))))
            else:
                states.troubles.pop(engine, None)
                states.found |= {(item.name, engine): item for item in items}
                break
    return states


def _ask(operator: Path, engine: str) -> list[Organisation]:
    async def work(client: ConfinedClient) -> list[Organisation]:
        return [one async for one in client.organisations(engine)]

    return Profile.load(operator).call(work)
