"""The engines' sidecars, by engine. A voucher is shown to its own engine's alone."""

import asyncio
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from typing import NoReturn, TypeVar

from perpro import Credentials, Denied, PerproError, Reason
from perpro._clients.binding import VoucherWithheldError
from perpro._core.denials import too_large, unreadable
from perpro._core.errors import quote
from perpro_gateway.http.problems import not_found
from perpro_gateway.sidecars.client import Sidecar
from perpro_gateway.sidecars.unverified import UnverifiedVoucher

_T = TypeVar("_T")


class Sidecars:
    def __init__(self, clients: Mapping[str, Sidecar], voucher_size: int) -> None:
        self._clients = clients
        self._voucher_size = voucher_size

    @property
    def engines(self) -> list[str]:
        return list(self._clients)

    def of(self, engine: str) -> Sidecar:
        if engine not in self._clients:
            raise not_found("engine")
        return self._clients[engine]

    @property
    def first(self) -> Sidecar:
        """It checks the caller's credentials when the voucher has no sidecar here. It is not shown the voucher."""
        return next(iter(self._clients.values()))

    def of_voucher(self, voucher: UnverifiedVoucher) -> Sidecar | None:
        return self._clients.get(voucher.engine)

    async def for_voucher(self, credentials: Credentials, token: str) -> Sidecar:
        """The sidecar of the voucher's own engine. With none, the request is denied."""
        voucher = UnverifiedVoucher.parse(token)
        return self.of_voucher(voucher) or await self.refuse(credentials, self.denial_for(voucher))

    def denial_for(self, voucher: UnverifiedVoucher) -> Denied:
        """For a voucher that no sidecar here may be shown."""
        if len(voucher.token) > self._voucher_size:
            return too_large(voucher.token, self._voucher_size)
        if voucher.damage:
            return unreadable(voucher.token, voucher.damage)
        engine = quote(voucher.engine)
        message = f"The voucher is for the engine {engine}, which this gateway lacks. Send it to that engine's gateway."
        return Denied(Reason.WRONG_TARGET, message)

    async def refuse(self, credentials: Credentials, denial: Denied, sidecar: Sidecar | None = None) -> NoReturn:
        """Raise `denial`, unless the credentials are wrong. A sidecar checks and records a request with no voucher."""
        with suppress(VoucherWithheldError):
            denial.decision_id = await (sidecar or self.first).check_credentials(credentials)
        raise denial

    async def check_key(self, thumbprint: str, engine: str) -> None:
        """Raise `Denied` unless the engine, or else any, may know the key. One that is down holds up no other."""
        asked = [self._clients[engine]] if engine in self._clients else self._clients.values()
        asking = [asyncio.ensure_future(_refusal_by(sidecar, thumbprint)) for sidecar in asked]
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

    async def ask_each(self, only: str | None, ask: Callable[[Sidecar], Awaitable[_T]]) -> dict[str, _T]:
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


def wrong_engine(own: str, asked: str) -> Denied:
    return Denied(
        Reason.WRONG_TARGET, f"The voucher is for the engine {quote(own)}, not {quote(asked)}. Present it there."
    )


async def _refusal_by(sidecar: Sidecar, thumbprint: str) -> PerproError | None:
    try:
        await sidecar.check_key(thumbprint)
    except PerproError as error:
        return error
    return None


def _is_stranger(failure: BaseException) -> bool:
    return isinstance(failure, Denied) and failure.reason is Reason.BAD_CREDENTIALS
