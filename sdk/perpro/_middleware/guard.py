"""What the middleware of every framework does: ask the sidecar about one request."""

import asyncio
import logging
import secrets
from collections.abc import AsyncIterator, Collection, Iterable
from dataclasses import replace
from functools import partial
from typing import NotRequired, Required, TypedDict

import grpc

from perpro._clients.sidecar_connection import SidecarConnection
from perpro._core.addresses import check_sidecar_address
from perpro._core.errors import Denied, InputError, Reason, ServiceError
from perpro._middleware.grant import Grant, Reach
from perpro._middleware.settings import Routes, route_table
from perpro._routes.incoming import Incoming, add_target, question_of_caller
from perpro._routes.replies import Reply
from perpro._service.draws import Draws
from perpro._service.problems import Problem
from perpro._service.tracing import tracing
from perpro.v1 import voucher_service_pb2 as pb

_HAD_NO_EFFECT = (400, 404, 405, 415, 422)

_log = logging.getLogger("perpro")


class Options(TypedDict):
    sidecar: Required[str]
    engine: Required[str]
    routes: Required[Routes]
    workflow: NotRequired[str]
    public: NotRequired[Iterable[str]]
    allowed_origins: NotRequired[Iterable[str]]
    give_back_on: NotRequired[Collection[int]]
    max_body: NotRequired[int]
    timeout: NotRequired[float]
    tls: NotRequired[grpc.ChannelCredentials]


class Guard:
    def __init__(
        self,
        *,
        sidecar: str,
        engine: str,
        routes: Routes,
        workflow: str | None = None,
        public: Iterable[str] = (),
        allowed_origins: Iterable[str] = (),
        give_back_on: Collection[int] = _HAD_NO_EFFECT,
        max_body: int = 1 << 20,
        timeout: float = 5.0,
        tls: grpc.ChannelCredentials | None = None,
    ) -> None:
        check_sidecar_address(sidecar, encrypted=tls is not None)
        if any(status < 400 for status in give_back_on):
            raise InputError("give_back_on lists the statuses of requests that had no effect, so 400 or more")
        self.table = route_table(routes, workflow, public, allowed_origins)
        self._max_body = max_body
        self._engine = engine
        self._give_back_on = frozenset(give_back_on)
        self._connect = partial(SidecarConnection, sidecar, engine, timeout, tls)
        self._connections: dict[asyncio.AbstractEventLoop, tuple[SidecarConnection, Draws]] = {}

    async def close(self) -> None:
        if opened := self._connections.pop(asyncio.get_running_loop(), None):
            connection, draws = opened
            await draws.close()
            await connection.close()

    async def check(self, incoming: Incoming, chunks: AsyncIterator[bytes], prefix: str = "") -> Grant | Reply | None:
        """None for a public route. `prefix` is what stands before the table's paths in a link."""
        if preflight := Reply.to_preflight(incoming, self.table):
            return preflight
        if (target := incoming.target_if_any_in(self.table)) and target.route.public:
            return None
        try:
            question_of_caller(incoming, None)  # with no credentials, no body is read and no route is told of
            return await self._decide(replace(incoming, body=await self._whole(chunks)), prefix)
        except (Denied, InputError, ServiceError) as error:
            return Reply.refusing(Problem.of_error(error), incoming, self.table)

    async def answered(self, grant: Grant, status: int) -> None:
        if status in self._give_back_on:
            await grant.give_back()

    async def _whole(self, chunks: AsyncIterator[bytes]) -> bytes:
        body = bytearray()
        async for chunk in chunks:
            body += chunk
            if len(body) > self._max_body:
                raise ServiceError(
                    413, "body_too_large", f"The body has more than {self._max_body:,} bytes. Send less."
                )
        return bytes(body)

    async def _decide(self, incoming: Incoming, prefix: str) -> Grant:
        target = incoming.target_in(self.table)
        question = question_of_caller(incoming, target)
        add_target(question, incoming, self._engine, target)
        question.facts.listing, question.draw_id = target.route.listing, secrets.token_urlsafe(24)
        actions = sorted(action for workflow, action in self.table.needs if workflow == target.workflow)
        question.links.extend(pb.Link(action=action) for action in actions)
        with tracing(incoming.headers.get("traceparent", ""), incoming.headers.get("tracestate", "")):
            verdict = await self._verify(question)
        if not verdict.judged_as_http:
            raise Denied(Reason.UNAVAILABLE, "The sidecar is older than the middleware. Have the operator upgrade it.")
        instances = tuple(verdict.instances.ids) if verdict.HasField("instances") else None
        granted = frozenset(link.action for link in verdict.links)
        return Grant(
            subject=verdict.subject,
            presenter=verdict.presenter,
            tenant=verdict.tenant,
            decision_id=verdict.decision.id,
            instances=instances,
            _reach=Reach(
                table=self.table, prefix=prefix, workflow=target.workflow, actions=granted, instances=instances
            ),
            _give_back=partial(self._give_back, question.draw_id if verdict.drew else "", verdict.decision.id),
        )

    async def _verify(self, question: pb.VerifyRequest) -> pb.VerifyResponse:
        connection, draws = self._connection()
        try:
            return await connection.require(connection.streamed_verify, question)
        except (Denied, asyncio.CancelledError) as error:
            if not isinstance(error, Denied) or error.reason is Reason.UNAVAILABLE:
                draws.give_back_if_made(question.draw_id)
            raise

    async def _give_back(self, draw_id: str, decision_id: str) -> None:
        if draw_id:
            await self._connection()[1].give_back(draw_id, decision_id)

    def _connection(self) -> tuple[SidecarConnection, Draws]:
        """A gRPC channel belongs to one event loop, and a test client may start a loop for each request."""
        if (loop := asyncio.get_running_loop()) not in self._connections:
            live = {other: one for other, one in self._connections.items() if not other.is_closed()}
            connection = self._connect()
            self._connections = live | {loop: (connection, Draws(connection.give_back, _stays_counted))}
        return self._connections[loop]


def _stays_counted(decision_id: str) -> None:
    _log.warning("request %s had no effect, but stays counted in its totals", decision_id)
