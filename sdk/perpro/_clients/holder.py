"""Holding a voucher for longer than it lasts."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable
from contextlib import aclosing, suppress
from datetime import timedelta
from typing import Concatenate, ParamSpec, Self, TypeVar

from perpro._clients.gateway import GatewayClient
from perpro._clients.resources import Check, InboxItem
from perpro._clients.transport import is_passing
from perpro._core.errors import Denied, PerproError, Reason, ServiceError
from perpro._core.voucher import Voucher
from perpro._issuing import seconds_of

_P = ParamSpec("_P")
_T = TypeVar("_T")

# Asking again costs the issuer nothing. It shows a revocation, and replaces an answer that another holder took.
_ASK_AGAIN_AFTER = 60.0
_FIRST_PAUSE, _LONGEST_PAUSE = 0.2, 30.0
_CHECK_THE_CLOCK_EVERY = 60.0  # a timer stands still while the machine sleeps, and a voucher's time does not
_AFTER_THE_SIGNATURES = (
    Reason.REVOKED,
    Reason.EXPIRED,
    Reason.NOT_YET_VALID,
    Reason.CAVEAT_FAILED,
    Reason.APPROVAL_REQUIRED,
)

_log = logging.getLogger("perpro")


class Holder:
    """Keeps one voucher renewed for the length of an `async with` block.

    It asks `renew_ahead` before the expiry: by default when a fifth of the voucher's time is left, and
    never sooner than half way. If the answer is not there in time, `call` waits for it. `on_renewal` is
    awaited with each new voucher before that leaves the inbox, so one that it has stored is never lost. If
    it raises, it is tried again.
    """

    def __init__(
        self,
        gateway: GatewayClient,
        voucher: Voucher,
        *,
        renew_ahead: timedelta | str | None = None,
        on_renewal: Callable[[Voucher], Awaitable[object]] | None = None,
    ) -> None:
        self._gateway = gateway
        self._voucher = voucher
        self._ahead = None if renew_ahead is None else seconds_of(renew_ahead)
        self._on_renewal = on_renewal
        self._found_expired = asyncio.Event()
        self._renewed = asyncio.Event()
        self._renewing: asyncio.Task[None] | None = None

    async def __aenter__(self) -> Self:
        self._renewing = asyncio.create_task(self._keep_renewed())
        return self

    async def __aexit__(self, *exception: object) -> None:
        if self._renewing is not None:
            renewing, self._renewing = self._renewing, None
            renewing.cancel()
            await asyncio.gather(renewing, return_exceptions=True)

    @property
    def voucher(self) -> Voucher:
        """The newest one."""
        return self._voucher

    async def call(
        self, method: Callable[Concatenate[Voucher, _P], Awaitable[_T]], *args: _P.args, **kwargs: _P.kwargs
    ) -> _T:
        """Await `method(voucher, ...)`, such as `holder.call(gateway.inspect, id)`.

        If the voucher has expired, this waits for as long as the issuer takes; put `asyncio.timeout`
        around it to wait less. It raises `Denied` once the renewal is declined or proves impossible.
        """
        if self._renewing is None:
            raise PerproError("a Holder works inside an `async with` block")
        while True:
            voucher, renewed = self._voucher, self._renewed
            try:
                return await method(voucher, *args, **kwargs)
            except Denied as denial:  # the sidecar's clock decides, not ours
                if denial.reason is not Reason.EXPIRED:
                    raise
            if not renewed.is_set():
                self._found_expired.set()
                await self._wait_for(renewed, self._renewing)

    async def _wait_for(self, renewed: asyncio.Event, renewing: asyncio.Task[None] | None) -> None:
        waiting = asyncio.create_task(renewed.wait())
        try:
            if renewing is not None:
                await asyncio.wait([waiting, renewing], return_when=asyncio.FIRST_COMPLETED)
        finally:
            waiting.cancel()
        if not renewed.is_set():
            cause = None if renewing is None or renewing.cancelled() else renewing.exception()
            raise cause or PerproError("the Holder was closed while a call waited for a renewal")

    async def _keep_renewed(self) -> None:
        """Ends only by raising what callers are to be told once the voucher has expired."""
        while True:
            await self._until_due()
            answer = await self._answer()
            if answer.voucher is None:
                await self._acknowledge(answer)
                raise Denied(Reason.EXPIRED, "The voucher expired, and its renewal was declined. Ask for a new one.")
            self._voucher = answer.voucher
            self._found_expired.clear()
            renewed, self._renewed = self._renewed, asyncio.Event()
            await self._store(answer.voucher, renewed)
            await self._acknowledge(answer)
            renewed.set()

    async def _store(self, voucher: Voucher, renewed: asyncio.Event) -> None:
        pause = _FIRST_PAUSE
        while self._on_renewal is not None:
            try:
                await self._on_renewal(voucher)
            except Exception as error:
                _log.warning("on_renewal failed with %s, and will be tried again", type(error).__name__)
            else:
                return
            renewed.set()  # calls can go on meanwhile, since the voucher is safe in the inbox
            await asyncio.sleep(pause)
            pause = min(2 * pause, _LONGEST_PAUSE)

    async def _acknowledge(self, item: InboxItem) -> None:
        with suppress(PerproError):  # an item that stays does no harm: it answers a voucher that is no longer held
            await self._gateway.acknowledge(item)

    async def _until_due(self) -> None:
        claims = self._voucher.unverified
        lifetime = claims.expires_at - max(claims.issued_at, claims.not_before or 0)
        due = claims.expires_at - (lifetime / 5 if self._ahead is None else min(self._ahead, lifetime / 2))
        while not self._found_expired.is_set() and (left := due - time.time()) > 0:
            with suppress(TimeoutError):
                await asyncio.wait_for(self._found_expired.wait(), min(left, _CHECK_THE_CLOCK_EVERY))

    async def _answer(self) -> InboxItem:
        pause = _FIRST_PAUSE
        while True:
            try:
                async with asyncio.timeout(_ASK_AGAIN_AFTER):
                    return await self._ask_and_wait()
            except TimeoutError:
                pause = _FIRST_PAUSE
            except (Denied, ServiceError) as error:
                if not is_passing(error):
                    raise
                await asyncio.sleep(pause)
                pause = min(2 * pause, _LONGEST_PAUSE)

    async def _ask_and_wait(self) -> InboxItem:
        claims = self._voucher.unverified

        def answers(item: InboxItem) -> bool:
            return (item.renews_issuer, item.renews) == (claims.issuer, claims.id)

        # An earlier run may have asked, and stopped before the answer came.
        if waiting := [item async for item in self._gateway.inbox(claims.engine) if answers(item)]:
            await self._require_genuine()
            return next((item for item in waiting if item.voucher), waiting[0])
        await self._gateway.renew(self._voucher)
        async with aclosing(self._gateway.watch_inbox(claims.engine)) as items:
            return await anext(item async for item in items if answers(item))

    async def _require_genuine(self) -> None:
        """An engine has one inbox for all its processes. A forged token must not collect another's renewal."""
        (decision,) = await self._gateway.verify_batch([Check(self._voucher, self._voucher.unverified.actions[0])])
        if decision.reason not in _AFTER_THE_SIGNATURES:
            decision.require()
