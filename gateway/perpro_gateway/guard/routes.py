"""The one way in. A request passes through here once, in five steps.

1. Read: `admission` has received the body, and it is taken here.
2. Parse: `callers` reads the credentials and the voucher, and `request` the rest.
3. Check: the sidecar of the voucher's engine decides on the `facts` of the parsed request.
4. Act: the handler gets that same parsed request, inside one of the three things in `access`.
5. End: `exchanges` has a change recorded, and gives back what a request without effect drew.
"""

from collections.abc import Awaitable, Callable, Mapping, Sequence

from aiohttp import web
from aiohttp.typedefs import Handler

from perpro import Credentials, Denied, Reason, ServiceError, State
from perpro._service.database import Database
from perpro._service.overload import Capacity, Shares
from perpro._service.spent import Spent
from perpro.v1 import voucher_service_pb2 as pb
from perpro_gateway.adapters.engine_http import reading_answers
from perpro_gateway.config import LimitsConfig
from perpro_gateway.guard.access import NOBODY, Grant, PublicRequest, RelayedRequest
from perpro_gateway.guard.callers import Callers
from perpro_gateway.guard.content import content_of
from perpro_gateway.guard.exchanges import Exchange
from perpro_gateway.guard.facts import verify_request
from perpro_gateway.guard.proven_url import with_proven_url
from perpro_gateway.guard.request import ParsedRequest, parse_request
from perpro_gateway.http import operations
from perpro_gateway.http.events import Events, EventStreams
from perpro_gateway.http.operations import BodyT, Operation
from perpro_gateway.http.problems import answer_with, problem_of, wrong_state
from perpro_gateway.processes.activations import Activations, NoFirstStart
from perpro_gateway.processes.deployments import Deployments
from perpro_gateway.processes.engines import ConnectedEngine
from perpro_gateway.processes.health import Health
from perpro_gateway.processes.histories import Histories
from perpro_gateway.processes.listing import Listing
from perpro_gateway.processes.observers import Observers
from perpro_gateway.sidecars.router import Sidecars
from perpro_gateway.sidecars.unverified import UnverifiedVoucher
from perpro_gateway.store.records import Record
from perpro_gateway.store.tables import Scope, spent

Reply = Awaitable[web.Response]

_OF_VALUES = (Reason.CAVEAT_FAILED, Reason.APPROVAL_REQUIRED)


class Guard:
    """Holds the application's router, and adds to it only handlers that it has wrapped."""

    def __init__(
        self,
        app: web.Application,
        engines: Mapping[str, ConnectedEngine],
        database: Database,
        limits: LimitsConfig,
        public_url: str | None = None,
    ) -> None:
        self._router = app.router
        self._engines = engines
        self._database = database
        self._body_size = limits.body_size
        self._sidecars = Sidecars({name: engine.sidecar for name, engine in engines.items()}, limits.voucher_size)
        self._callers = Callers(public_url, Spent(database, spent), self._sidecars, limits.failures_per_minute)
        # An engine that hangs must not take up the places of the others' callers.
        self._capacities = {name: Capacity(limits.requests_per_engine, f"The engine {name}") for name in engines}
        self._shares = {name: Shares(max(limits.requests_per_engine // 2, 1)) for name in engines}
        self._health = Health(engines, database)
        self._services = {name: engine.service_url for name, engine in engines.items() if engine.service_url}
        self._streams = EventStreams(app)
        self._wrapped: set[Handler] = set()
        app.on_response_prepare.append(self._callers.note_answer)
        app.on_startup.append(self._refuse_other_routes)

    def workflow(self, operation: Operation[BodyT], handler: Callable[[Grant[BodyT]], Reply]) -> None:
        """An operation on a workflow as a whole."""
        if operation.states is not None:
            raise TypeError(f"{operation.rel} is on one activation")
        self._add_checked(operation, handler)

    def activation(self, operation: Operation[BodyT], handler: Callable[[Grant[BodyT], Record], Reply]) -> None:
        """An operation on one activation. The handler runs only if the link to it is on offer."""

        def freshen(grant: Grant[BodyT], record: Record) -> Awaitable[Record]:
            if operation is operations.INSPECT and operation.action in grant.capabilities:
                return grant.activations.inspect(record)
            return grant.activations.refresh(record, must_be_fresh=operation is not operations.ABORT)

        async def on_record(grant: Grant[BodyT]) -> web.Response:
            if operation.action == "audit":  # a history can be read while the engine is down, and after an expiry
                record = await grant.histories.activation(grant.request.parameters["id"])
            else:
                record = await freshen(grant, await grant.activations.get(grant.request.parameters["id"]))
            if operation.action not in grant.capabilities:
                raise ServiceError(409, "unsupported", f"This kind of engine cannot {operation.action}.")
            if not grant.offers(operation, record.state):
                record = await grant.activations.await_launch(record)  # a caller right behind its own start
                if operation is operations.INSPECT and record.state is not State.PENDING:
                    record = await freshen(grant, record)  # waiting has brought its state alone
                if not grant.offers(operation, record.state):
                    raise wrong_state(record.state)
            return await handler(grant, record)

        self._add_checked(operation, on_record)

    def relay(
        self, operation: Operation[BodyT], handler: Callable[[RelayedRequest[BodyT]], Awaitable[web.Response | Events]]
    ) -> None:
        if operation.action is not None:
            raise TypeError(f"{operation.rel} needs a voucher")

        async def relayed(request: web.Request) -> web.StreamResponse:
            data = await content_of(request, self._body_size)
            credentials, token = NOBODY, ""
            may_be_in_form = operation.takes_form and not any(request.headers.getall("Authorization", ()))
            if operation.takes_voucher:
                credentials, voucher = await self._callers.with_voucher(request, data)
                token = voucher.token
            elif not (operation.is_anonymous or may_be_in_form):
                credentials = await self._callers.without_voucher(request, data)
            parsed = parse_request(request, data, operation)
            reply = await handler(RelayedRequest(parsed, credentials, self._sidecars, self._origins_of, token))
            return reply if isinstance(reply, web.Response) else await self._streams.send(request, reply)

        self._add_operation(operation, relayed)

    def public(self, path: str, handler: Callable[[PublicRequest], Reply]) -> None:
        async def unchecked(request: web.Request) -> web.Response:
            parameters = dict(request.match_info)
            return await handler(PublicRequest(request.path, parameters, self._sidecars, self._health, self._services))

        self._add("GET", path, unchecked)

    def _add_checked(self, operation: Operation[BodyT], handler: Callable[[Grant[BodyT]], Reply]) -> None:
        if (action := operation.action) is None:
            raise TypeError(f"{operation.rel} names no action to check")
        is_change = operation in operations.CHANGES

        async def checked(request: web.Request) -> web.Response:
            data = await content_of(request, self._body_size)
            credentials, voucher = await self._callers.with_voucher(request, data)
            parsed = parse_request(request, data, operation)
            if (engine := self._engines.get(voucher.engine)) is None:
                await self._sidecars.refuse(credentials, self._sidecars.denial_for(voucher))
            if denial := engine.refusal():
                await self._sidecars.refuse(credentials, denial, engine.sidecar)
            asked = verify_request(operation, action, parsed, voucher, engine.adapter)
            sent = self._callers.as_sent(request, data, credentials, voucher.token) if is_change else {}
            exchange = Exchange(engine, operation, asked, parsed.path, with_proven_url(sent))

            async def act() -> web.Response:
                grant = await self._check(exchange, asked, parsed, credentials, voucher)
                with (
                    self._shares[grant.engine].one_for(grant.authorisation.presenter),
                    self._capacities[grant.engine],
                    reading_answers(),
                ):
                    return await handler(grant)

            # aiohttp lets a handler run on when its client has gone. If it is cancelled, nothing is given back.
            try:
                try:
                    response = await act()
                except NoFirstStart:
                    asked.facts.is_first = True
                    response = await act()
            except Exception as error:
                response = answer_with(problem := problem_of(error))
                receipt = await exchange.end(error, problem)
            else:
                receipt = await exchange.end(None, None)
            if receipt is not None:
                response.headers["Receipt"] = receipt
            return response

        self._add_operation(operation, checked)

    async def _check(
        self,
        exchange: Exchange,
        asked: pb.VerifyRequest,
        request: ParsedRequest[BodyT],
        credentials: Credentials,
        voucher: UnverifiedVoucher,
    ) -> Grant[BodyT]:
        engine = self._engines[voucher.engine]
        try:
            allowed = await exchange.authorise(credentials)
        except Denied as denial:
            if denial.reason in _OF_VALUES and request.body_error:  # the sidecar saw no values, and would blame one
                denial.message = (
                    f"The voucher's caveats cannot be checked until the body is corrected: {request.body_error}"
                )
            raise
        scope = Scope(allowed.tenant, asked.engine, asked.workflow)
        deployments = Deployments(scope, engine, self._database)
        return Grant(
            request=request,
            authorisation=allowed,
            engine=scope.engine,
            workflow=scope.workflow,
            capabilities=frozenset(engine.adapter.actions) | {"audit"},  # a history is the gateway's own
            activations=Activations(scope, engine, deployments, allowed, asked.facts.creates, exchange.attempt),
            deployments=deployments,
            observers=Observers(scope, engine.sidecar, self._database, allowed.presenter, credentials, voucher.token),
            histories=Histories(scope, engine, allowed.origins, credentials, voucher.token),
            listing=Listing(scope, engine, self._database, allowed),
        )

    async def _origins_of(self, engine: str, activation_id: str) -> Sequence[str]:
        return await self._engines[engine].records.origins_of(engine, activation_id) if engine in self._engines else ()

    def _add_operation(self, operation: Operation, handler: Handler) -> None:
        for path in filter(None, (operation.path, operation.item_path)):
            self._add(operation.method, path, handler)

    def _add(self, method: str, path: str, handler: Handler) -> None:
        self._wrapped.add(handler)
        for spelling in dict.fromkeys((path, path.rstrip("/") + "/")):
            for verb in (method, "HEAD") if method == "GET" else (method,):
                self._router.add_route(verb, spelling, handler)

    async def _refuse_other_routes(self, app: web.Application) -> None:
        for route in app.router.routes():
            if route.handler not in self._wrapped:
                raise TypeError(f"{route} was added past the guard")
