"""The one way in.

A handler never sees the aiohttp request, the database or an engine. It gets one of three things, and
which one follows from its operation:

- a `Grant`, once the sidecar has allowed the operation's action. It reaches one tenant's records of
  one workflow, and is the only path to an engine;
- a `RelayedRequest`, for the voucher routes. It reaches the sidecars alone, and they check the credentials;
- a `PublicRequest`, for what is public. It reaches the sidecars' public keys and the health checks.
"""

from collections.abc import Awaitable, Callable, Iterable, Mapping
from dataclasses import dataclass

from aiohttp import web
from aiohttp.typedefs import Handler

from perpro import Credentials, Decision, Denied, Reason, ServiceError, State
from perpro._core.voucher import claimed_target
from perpro._service.database import Database
from perpro._service.overload import Capacity, Shares
from perpro._service.spent import Spent
from perpro_gateway.adapters.engine_http import reading_answers
from perpro_gateway.config import LimitsConfig
from perpro_gateway.guard.callers import Callers
from perpro_gateway.guard.facts import verify_request
from perpro_gateway.guard.request import ParsedRequest
from perpro_gateway.http import operations
from perpro_gateway.http.events import Events, EventStreams
from perpro_gateway.http.hal import Links, links_to
from perpro_gateway.http.operations import Operation
from perpro_gateway.http.problems import wrong_state
from perpro_gateway.processes.activations import Activations
from perpro_gateway.processes.deployments import Deployments
from perpro_gateway.processes.engines import ConnectedEngine
from perpro_gateway.processes.health import Health
from perpro_gateway.processes.observers import Observers
from perpro_gateway.sidecars.router import Sidecars, wrong_engine
from perpro_gateway.store.records import Record
from perpro_gateway.store.tables import Scope, spent


@dataclass(frozen=True, slots=True)
class Grant:
    request: ParsedRequest
    subject: str
    activations: Activations
    deployments: Deployments
    observers: Observers
    _decision: Decision
    _capabilities: frozenset[str]

    def offers(self, operation: Operation, state: State | None = None) -> bool:
        """Voucher ∩ engine capability ∩ state. The guard lets through exactly what this offers."""
        in_state = operation.states is None or state in operation.states
        return operation.rel in self._decision.links and operation.action in self._capabilities and in_state

    def links(self, candidates: Iterable[Operation], state: State | None = None, **values: str) -> Links:
        links = links_to((operation for operation in candidates if self.offers(operation, state)), **values)
        marked = links.keys() & self._decision.links_needing_approval
        return links | {rel: links[rel].model_copy(update={"needs_approval": True}) for rel in marked}


@dataclass(frozen=True, slots=True)
class RelayedRequest:
    request: ParsedRequest
    credentials: Credentials
    sidecars: Sidecars


@dataclass(frozen=True, slots=True)
class PublicRequest:
    path: str
    parameters: Mapping[str, str]
    sidecars: Sidecars
    health: Health


Reply = Awaitable[web.Response]


class Guard:
    """Holds the application's router, and adds to it only handlers that it has wrapped."""

    def __init__(
        self,
        app: web.Application,
        providers: Mapping[str, ConnectedEngine],
        database: Database,
        limits: LimitsConfig,
        public_url: str | None = None,
    ) -> None:
        self._router = app.router
        self._providers = providers
        self._database = database
        self._sidecars = Sidecars({name: provider.sidecar for name, provider in providers.items()}, limits.voucher_size)
        self._callers = Callers(public_url, Spent(database, spent), self._sidecars, limits.failures_per_minute)
        # An engine that hangs must not take up the places of the others' callers.
        self._engines = {name: Capacity(limits.requests_per_engine, f"The engine {name}") for name in providers}
        self._shares = {name: Shares(max(limits.requests_per_engine // 2, 1)) for name in providers}
        self._health = Health(providers, database)
        self._streams = EventStreams(app)
        self._wrapped: set[Handler] = set()
        app.on_response_prepare.append(self._callers.note_answer)
        app.on_startup.append(self._refuse_other_routes)

    def workflow(self, operation: Operation, handler: Callable[[Grant], Reply]) -> None:
        """An operation on a workflow as a whole."""
        if operation.states is not None:
            raise TypeError(f"{operation.rel} is on one activation")
        self._add_checked(operation, handler)

    def activation(self, operation: Operation, handler: Callable[[Grant, Record], Reply]) -> None:
        """An operation on one activation. The handler runs only if the link to it is on offer."""

        async def on_record(grant: Grant) -> web.Response:
            record = await grant.activations.get(
                grant.request.parameters["id"], must_be_fresh=operation is not operations.ABORT
            )
            if operation.action not in grant._capabilities:
                raise ServiceError(409, "unsupported", f"This kind of engine cannot {operation.action}.")
            if not grant.offers(operation, record.state):
                record = await grant.activations.await_launch(record)  # a caller right behind its own start
            if not grant.offers(operation, record.state):
                raise wrong_state(record.state)
            return await handler(grant, record)

        self._add_checked(operation, on_record)

    def relay(
        self, operation: Operation, handler: Callable[[RelayedRequest], Awaitable[web.Response | Events]]
    ) -> None:
        if operation.action is not None:
            raise TypeError(f"{operation.rel} needs a voucher")

        async def relayed(request: web.Request) -> web.StreamResponse:
            credentials = await self._callers.alone(request)
            reply = await handler(RelayedRequest(await ParsedRequest.read(request), credentials, self._sidecars))
            return reply if isinstance(reply, web.Response) else await self._streams.send(request, reply)

        self._add(operation.method, operation.path, relayed)

    def public(self, path: str, handler: Callable[[PublicRequest], Reply]) -> None:
        async def visited(request: web.Request) -> web.Response:
            return await handler(PublicRequest(request.path, dict(request.match_info), self._sidecars, self._health))

        self._add("GET", path, visited)

    def _add_checked(self, operation: Operation, handler: Callable[[Grant], Reply]) -> None:
        if (action := operation.action) is None:
            raise TypeError(f"{operation.rel} names no action to check")

        async def checked(request: web.Request) -> web.Response:
            engine, grant = await self._check(request, operation, action)
            with (
                self._shares[engine].one_for(grant._decision.presenter or ""),
                self._engines[engine],
                reading_answers(),
            ):
                return await handler(grant)

        self._add(operation.method, operation.path, checked)

    async def _check(self, request: web.Request, operation: Operation, action: str) -> tuple[str, Grant]:
        credentials, token = await self._callers.with_voucher(request)
        incoming = await ParsedRequest.read(request)
        claimed = claimed_target(token)
        asked = verify_request(operation, action, incoming, token, claimed, self._providers)
        own = self._providers.get(claimed[0])
        if own is None:
            await self._sidecars.refuse(credentials, self._sidecars.why_homeless(token))
        decision = await own.sidecar._verify(credentials, asked)
        decision.require()
        if asked.engine != claimed[0]:  # a sidecar's yes counts at its own engine alone
            raise wrong_engine(claimed[0], asked.engine)
        if not (decision.tenant and decision.subject and decision.presenter):
            raise Denied(Reason.UNAVAILABLE, "The sidecar's answer does not fit this gateway. Tell its operator.")
        provider, scope = self._providers[asked.engine], Scope(decision.tenant, asked.engine, asked.workflow)
        deployments = Deployments(scope, provider, self._database)
        activations = Activations(scope, provider, self._database, deployments, decision, asked.facts.creates)
        observers = Observers(scope, provider.sidecar, self._database, decision.presenter, credentials, token)
        return asked.engine, Grant(
            incoming, decision.subject, activations, deployments, observers, decision, provider.adapter.actions
        )

    def _add(self, method: str, path: str, handler: Handler) -> None:
        self._wrapped.add(handler)
        for spelling in dict.fromkeys((path, path.rstrip("/") + "/")):
            for verb in (method, "HEAD") if method == "GET" else (method,):
                self._router.add_route(verb, spelling, handler)

    async def _refuse_other_routes(self, app: web.Application) -> None:
        for route in app.router.routes():
            if route.handler not in self._wrapped:
                raise TypeError(f"{route} was added past the guard")
