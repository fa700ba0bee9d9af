"""Watching one gateway's inbox, and answering the renewal requests in it."""

import asyncio
import sys
import time
from collections.abc import Awaitable, Callable
from contextlib import aclosing
from functools import partial

import structlog

from perpro import (
    Denied,
    GatewayClient,
    InboxItem,
    InputError,
    RenewalRequest,
    SealingKey,
    ServiceError,
    SigningKey,
)
from perpro._clients.transport import is_passing
from perpro._core.limits import DEFAULT_LIMITS
from perpro._issuing import renewal_until
from perpro_cli.agent.policy import Policy
from perpro_cli.principal.item_origin import objection_to

_FIRST_PAUSE, _LONGEST_PAUSE = 0.2, 10.0

_log = structlog.get_logger()


class Agent:
    def __init__(
        self,
        policy: Policy,
        issuer: str,
        key: SigningKey,
        gateway: GatewayClient,
        url: str,
        sealing_key: Callable[[str], Awaitable[SealingKey]],
    ) -> None:
        self._policy = policy
        self._issuer = issuer
        self._sealing_key = sealing_key
        self._gateway = gateway
        self._key = key
        self._log = _log.bind(gateway=url)

    async def watch(self, engine: str, most_waiting: int = sys.maxsize) -> None:
        """A new stream starts with all that waits, so nothing is missed over an outage."""
        pause = _FIRST_PAUSE
        while True:
            began, room = time.monotonic(), asyncio.Semaphore(most_waiting)
            try:
                async with asyncio.TaskGroup() as answers, aclosing(self._gateway.watch_inbox(engine)) as items:
                    async for item in items:
                        if item.request is not None:
                            await room.acquire()
                            answer = answers.create_task(self._answer(engine, item, item.request))
                            answer.add_done_callback(partial(_leave, room))
            except* (Denied, ServiceError) as errors:
                self._log.warning("the gateway cannot be used", engine=engine, detail=str(errors.exceptions[0]))
            pause = _FIRST_PAUSE if time.monotonic() - began > _LONGEST_PAUSE else min(2 * pause, _LONGEST_PAUSE)
            await asyncio.sleep(pause)

    async def _answer(self, engine: str, item: InboxItem, request: RenewalRequest) -> None:
        """`engine` is the one whose stream brought the item."""
        log = self._log.bind(engine=engine, item=item.id)
        if objection := objection_to(item, engine, self._issuer):
            log.warning("refused a request that no honest sidecar sends", detail=objection)
            return
        log = log.bind(subject=request.subject, workflow=request.workflow, actions=request.actions)
        try:
            if request.parent is not None and request.parent.unverified.expires_at <= time.time():
                await self._gateway.acknowledge(item)  # asked again, the request will go further up
                log.info("dropped a request that the issuer's own voucher can no longer cover")
            elif plan := await self._when_due(request):
                now, until = plan
                sealing_key = await self._sealing_key(request.engine)
                voucher = renewal_until(request, self._key, sealing_key, now, until, DEFAULT_LIMITS)
                await self._gateway.approve(item, voucher)
                log.info("approved a renewal", jti=voucher.unverified.id, exp=until)
            elif self._policy.otherwise == "decline":
                await self._gateway.decline(item)
                log.info("declined a renewal that is outside the policy")
            else:
                log.info("left a renewal that is outside the policy for a person")
        except (Denied, ServiceError, InputError) as error:
            if not isinstance(error, InputError) and is_passing(error):
                raise
            log.warning("a renewal could not be answered", detail=str(error))

    async def _when_due(self, request: RenewalRequest) -> tuple[int, int] | None:
        while plan := self._policy.next_renewal(request, int(time.time())):
            if plan[0] <= time.time():
                return plan
            await asyncio.sleep(min(plan[0] - time.time(), _LONGEST_PAUSE))
        return None


def _leave(room: asyncio.Semaphore, _: object) -> None:
    room.release()
