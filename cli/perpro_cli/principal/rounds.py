"""Asking a member's providers, all at once. Each has a time limit, and none can fail or hold up another."""

import asyncio
from collections.abc import Awaitable, Callable, Collection
from contextlib import suppress
from typing import TypeVar

from perpro import Denied, PerproError, Reason, ServiceError
from perpro._clients.transport import not_a_gateway
from perpro._files.cards import Card
from perpro_cli.principal.card_updates import fetch_card
from perpro_cli.principal.confined_client import ConfinedClient
from perpro_cli.principal.membership import Membership
from perpro_cli.principal.providers import Coverage, Provider

_T = TypeVar("_T")

# Seconds.
PATIENCE = 30.0  # for one provider's part of a command
NEWS_PATIENCE = 5.0  # for its card, and for its copy of the list
HEAD_START = 1.0  # for which the others wait, in case it says that one of them is disconnected


class Round:
    """One visit to each provider. What they say of cards and the list goes into `membership`."""

    def __init__(self, membership: Membership, client: Callable[[Provider], ConfinedClient]) -> None:
        self._membership = membership
        self._client = client
        self._enrolled_at: dict[str, set[str]] = {}

    async def refresh(self, names: Collection[str] | None = None) -> None:
        """Of the named providers, or of all, and then also of those that this brings to light."""
        asked = set[str]()
        while due := [name for name in names or self._membership.providers if name not in asked]:
            asked.update(due)
            await asyncio.gather(*map(self._news_from, due))

    async def cover(
        self,
        work: Callable[[ConfinedClient, Provider], Awaitable[_T]],
        names: Collection[str] | None = None,
        enough: Callable[[Provider, _T], bool] | None = None,
    ) -> Coverage[_T]:
        """Refresh, and do `work` at the named providers or at all. An answer that is `enough` ends the round."""
        found, news, visits = Coverage[_T](), dict[str, asyncio.Task[None]](), dict[str, asyncio.Task[bool]]()

        async def visit(name: str) -> bool:
            await asyncio.wait(news.values(), timeout=HEAD_START)
            await news[name]
            if (provider := self._membership.providers.get(name)) is None:
                return False
            try:
                found.answers[provider] = answer = await self.ask(provider, work)
            except PerproError as error:
                found.failures[name] = error
                return False
            return enough is not None and enough(provider, answer)

        try:
            while not any(task.done() and task.result() for task in visits.values()):
                for name in [name for name in names or self._membership.providers if name not in visits]:
                    news[name] = asyncio.create_task(self._news_from(name))
                    visits[name] = asyncio.create_task(visit(name))
                if not (running := [task for task in (*news.values(), *visits.values()) if not task.done()]):
                    break
                await asyncio.wait(running, return_when=asyncio.FIRST_COMPLETED)
        finally:
            for task in (tasks := [*news.values(), *visits.values()]):
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)
        connected = self._membership.providers
        answers = sorted(found.answers.items(), key=lambda pair: pair[0].name)
        return Coverage(
            {provider: answer for provider, answer in answers if provider.name in connected},
            {name: error for name, error in found.failures.items() if name in connected or names},
        )

    def note_gaps(self, found: Coverage[_T]) -> None:
        """A gateway leaves out of its lists, without a word, each engine that does not know the caller."""
        for provider in found.answers:
            enrolled = self._enrolled_at.get(provider.name)
            if enrolled is not None and (missing := [one for one in provider.engines or () if one not in enrolled]):
                message = f"It does not know you at {', '.join(missing)}. Have `perpro org publish` run."
                found.failures[provider.name] = Denied(Reason.BAD_CREDENTIALS, message)

    async def ask(
        self,
        provider: Provider,
        work: Callable[[ConfinedClient, Provider], Awaitable[_T]],
        patience: float | None = None,
    ) -> _T:
        """Raises nothing but a `PerproError`, whatever the provider sends."""
        patience = patience or PATIENCE
        try:
            async with asyncio.timeout(patience), self._client(provider) as gateway:
                return await work(gateway, provider)
        except TimeoutError:
            message = f"The gateway at {provider.gateway} had not finished its answer after {patience:g} s."
            raise ServiceError(504, "gateway_unreachable", message) from None
        except PerproError:
            raise
        except Exception:
            raise not_a_gateway() from None

    async def _news_from(self, name: str) -> None:
        """The list or the card can name another address, so that is tried too."""
        tried = set[str]()
        while (provider := self._membership.providers.get(name)) and provider.gateway not in tried and len(tried) < 2:
            tried.add(provider.gateway)
            card, _ = await asyncio.gather(self._card_of(provider), self._list_from(provider))
            if card is not None and card.name == name:
                self._membership.offer_card(card)

    async def _card_of(self, provider: Provider) -> Card | None:
        with suppress(Exception):
            return await asyncio.wait_for(fetch_card(provider.gateway), NEWS_PATIENCE)
        return None

    async def _list_from(self, provider: Provider) -> None:
        with suppress(PerproError):
            enrolments = await self.ask(provider, lambda gateway, _: gateway.enrolments(), NEWS_PATIENCE)
            self._enrolled_at[provider.name] = {enrolment.engine for enrolment in enrolments}
            for text in {enrolment.providers for enrolment in enrolments}:
                self._membership.offer_encrypted_list(text)
