"""Showing who holds what you issued, and revoking from that list."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Annotated

import typer
from rich.text import Text

from perpro import Denied, InputError, PerproError, ServiceError
from perpro._clients.records import Holding
from perpro._core.caveats import describe_caveat
from perpro._core.errors import quote
from perpro_cli.principal.confined_client import ConfinedClient
from perpro_cli.principal.profile import As, Profile
from perpro_cli.principal.providers import Coverage, Provider
from perpro_cli.terminal.output import Json, Output, reporting
from perpro_cli.terminal.views import moment, one_line

_STYLES = {"live": "green", "not_yet_valid": "yellow", "revoked": "red", "expired": "dim"}
"""In the order in which they are listed."""
_MOST_BY_ONE_HOLDER = 25
_MOST_INDENT = 200


def holders(
    folder: As,
    engine: Annotated[str | None, typer.Option(metavar="NAME", help="Only at this engine.")] = None,
    revoke: Annotated[
        str | None, typer.Option(metavar="ID", help="Revoke this line's voucher, and everything delegated from it.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Show who holds what you issued, as a tree, and revoke from it."""
    with reporting(as_json) as output:
        profile = Profile.load(folder)
        asked = _ask(profile, profile.engine(engine) if engine else None)
        if revoke is not None:
            _revoke(profile, asked, revoke.strip(), output)
            return
        found = [holding for holdings in asked.answers.values() for holding in holdings]
        document = {"holdings": [holding.model_dump(mode="json", exclude={"links"}) for holding in found]}
        nothing = f"No engine {'that answered ' if asked.failures else ''}has seen a voucher of yours."
        asked.report(output, document, *(list(_trees(found, profile.name)) or [Text(nothing)]))


def _ask(profile: Profile, only: str | None) -> Coverage[list[Holding]]:
    """A member's list is whole only when every engine on every provider's card has answered."""
    gaps: dict[str, PerproError] = {}

    async def every(gateway: ConfinedClient, provider: Provider) -> list[Holding]:
        if (engines := [only] if only else provider.engines) is None:
            engines = [one.engine for one in await gateway.enrolments() if provider.speaks_for(one.engine)]
            if profile.is_member:
                message = "Its card cannot be had, so it is not known whether every engine was asked."
                gaps[provider.name] = ServiceError(502, "bad_answer", message)
        found = []
        for engine in dict.fromkeys(engines):
            try:
                found += [holding async for holding in gateway.holdings(engine) if holding.engine == engine]
            except (Denied, ServiceError) as error:
                if not profile.is_member:
                    raise
                error.message = f"At {engine}: {error.message}"
                gaps[provider.name] = error
        return found

    if only and not profile.is_member:
        profile.check_engine(only)
    asked = profile.everywhere(every, [profile.provider_for(only)] if only else None)
    asked.failures |= {provider.name: gaps[provider.name] for provider in asked.answers if provider.name in gaps}
    return asked


def _revoke(profile: Profile, asked: Coverage[list[Holding]], wanted: str, output: Output) -> None:
    matches = {one.engine: (at, one) for at, holdings in asked.answers.items() for one in holdings if one.id == wanted}
    if len(matches) > 1:
        raise InputError(f"{' and '.join(map(quote, matches))} each list that id; say which with --engine")
    if not matches and not asked.failures:
        raise InputError(f"your list has no line with the id {quote(wanted)}; `perpro holders` shows the ids")
    if not matches:
        asked.report(output, {"revoked": None}, "Nothing is revoked: no engine that answered lists that id.")
        return
    ((provider, holding),) = matches.values()
    profile.call(lambda gateway: gateway.revoke_holding(holding), provider)
    said = (
        f"Revoked {holding.voucher_id}, from {holding.issuer} to {holding.subject} at {holding.engine}, "
        "and everything delegated from it."
    )
    output.result({"revoked": holding.voucher_id, "engine": holding.engine}, one_line(said))


def _trees(holdings: Sequence[Holding], viewer: str) -> Iterator[Text]:
    workflows: dict[tuple[str, str], dict[str, Holding]] = defaultdict(dict)
    for holding in sorted(holdings, key=lambda one: (list(_STYLES).index(one.state), one.subject, one.first_seen_at)):
        workflows[holding.engine, holding.workflow][holding.id] = holding
    for (engine, workflow), lines in sorted(workflows.items()):
        yield Text(one_line(f"{workflow} on {engine}"), style="bold")
        yield from _tree(lines, viewer)


def _tree(lines: dict[str, Holding], viewer: str) -> Iterator[Text]:
    """A line whose parent has been forgotten stands at the top."""
    children: dict[str | None, list[Holding]] = defaultdict(list)
    for holding in lines.values():
        children[holding.parent if holding.parent in lines else None].append(holding)
    waiting = _branches(children[None], "", viewer)
    while waiting:
        item, indent, is_last = waiting.pop()
        branch, below = (f"{indent}└─ ", f"{indent}   ") if is_last else (f"{indent}├─ ", f"{indent}│  ")
        if isinstance(item, str):
            yield Text.assemble(branch, (item, "yellow"))
            continue
        yield Text.assemble(branch, _heading(item))
        for detail in _details(item):
            yield Text.assemble(below, "│ " if children[item.id] else "  ", (one_line(detail), "dim"))
        waiting += _branches(children[item.id], below[:_MOST_INDENT], viewer)


def _branches(siblings: Sequence[Holding], indent: str, viewer: str) -> list[tuple[Holding | str, str, bool]]:
    """The last first. A holder who delegates without end gets a line that says so, and buries nobody else's."""
    items: list[Holding | str] = list(siblings)
    if len(siblings) > _MOST_BY_ONE_HOLDER and {one.issuer for one in siblings} == {siblings[0].issuer} != {viewer}:
        rest = siblings[_MOST_BY_ONE_HOLDER:]
        live = sum(one.state == "live" for one in rest)
        items[_MOST_BY_ONE_HOLDER:] = [f"and {len(rest):,} more, {live:,} of them live. --json lists them all."]
    return [(item, indent, position == 0) for position, item in enumerate(reversed(items))]


def _heading(holding: Holding) -> Text:
    return Text.assemble(
        (one_line(f"{holding.issuer} → {holding.subject}"), "bold"),
        one_line(f": {', '.join(holding.actions)} "),
        (f"[{holding.state.replace('_', ' ')}]", _STYLES[holding.state]),
    )


def _details(holding: Holding) -> Iterator[str]:
    used = "not used" if holding.last_used_at is None else f"last used {moment(holding.last_used_at)}"
    yield f"{used}; until {moment(holding.expires_at)}"
    skipped = [str(caveat.get("principal")) for caveat in holding.caveats if caveat.get("type") == "held_by"]
    if skipped:
        yield f"renews a voucher that came through {', '.join(dict.fromkeys(skipped))}"
    yield from (f"caveat: {describe_caveat(caveat)}" for caveat in holding.caveats if caveat.get("type") != "held_by")
    yield f"id {holding.id}"
