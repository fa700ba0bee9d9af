"""The engines' sidecars, by engine."""

import asyncio
from collections.abc import Awaitable, Callable, Mapping
from typing import TypeVar

from perpro import Denied, Reason, SidecarClient
from perpro_gateway.problems import not_found

_T = TypeVar("_T")


class Sidecars:
    def __init__(self, clients: Mapping[str, SidecarClient]) -> None:
        self._clients = clients

    @property
    def engines(self) -> list[str]:
        return list(self._clients)

    def of(self, engine: str) -> SidecarClient:
        if engine not in self._clients:
            raise not_found("engine")
        return self._clients[engine]

    def to_ask(self, *engines: str) -> SidecarClient:
        """The sidecar of the first known engine. With none known, any sidecar can give the denial."""
        return self._clients[next(engine for engine in (*engines, *self._clients) if engine in self._clients)]

    async def ask_each(self, only: str | None, ask: Callable[[SidecarClient], Awaitable[_T]]) -> dict[str, _T]:
        """The answers of all sidecars that know the caller, or of one.

        A principal need not be enrolled at every engine. Any other failure fails the whole, once all have
        been asked: an inbox that could not be read is not empty, and a revocation that missed one is not done.
        """
        asked = self._clients if only is None else {only: self.of(only)}
        outcomes = await asyncio.gather(*map(ask, asked.values()), return_exceptions=True)
        failures = [outcome for outcome in outcomes if isinstance(outcome, BaseException)]
        for failure in failures:
            if not _is_stranger(failure):
                raise failure
        if len(failures) == len(asked):
            raise failures[0]
        return {
            engine: answer
            for engine, answer in zip(asked, outcomes, strict=True)
            if not isinstance(answer, BaseException)
        }


def _is_stranger(failure: BaseException) -> bool:
    return isinstance(failure, Denied) and failure.reason is Reason.BAD_CREDENTIALS
