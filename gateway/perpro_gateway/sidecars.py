"""The engines' sidecars, by engine."""

import asyncio
from collections.abc import Awaitable, Callable, Mapping
from typing import TypeVar

from perpro import Credentials, Denied, PerproError, Reason, SidecarClient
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

    async def any_that_knows(self, credentials: Credentials) -> None:
        """Raise `Denied` unless one of them accepts the credentials. One that is down holds up no other."""
        asking = [asyncio.ensure_future(_refusal_by(sidecar, credentials)) for sidecar in self._clients.values()]
        refusals = []
        try:
            for answer in asyncio.as_completed(asking):
                if (refusal := await answer) is None:
                    return
                refusals.append(refusal)
        finally:
            for task in asking:
                task.cancel()
        raise min(refusals, key=_is_stranger)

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


async def _refusal_by(sidecar: SidecarClient, credentials: Credentials) -> PerproError | None:
    try:
        await sidecar._enrolment(credentials)
    except PerproError as error:
        return error
    return None


def _is_stranger(failure: BaseException) -> bool:
    return isinstance(failure, Denied) and failure.reason is Reason.BAD_CREDENTIALS
