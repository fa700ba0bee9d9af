"""What a handler is given. It never sees the aiohttp request, the database or an engine."""

from collections.abc import Awaitable, Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Generic

from perpro import Credentials, State
from perpro_gateway.guard.request import ParsedRequest
from perpro_gateway.http.hal import Document, Links, links_on, links_to, with_self
from perpro_gateway.http.operations import GET, ON_ACTIVATION, BodyT, Operation
from perpro_gateway.processes.activations import Activations
from perpro_gateway.processes.deployments import Deployments
from perpro_gateway.processes.health import Health
from perpro_gateway.processes.histories import Histories
from perpro_gateway.processes.listing import Listing
from perpro_gateway.processes.observers import Observers
from perpro_gateway.sidecars.client import Authorisation
from perpro_gateway.sidecars.router import Sidecars

NOBODY = Credentials("")


@dataclass(frozen=True, slots=True)
class Grant(Generic[BodyT]):
    """A request that the sidecar has allowed.

    It reaches one tenant's records of one workflow, and is the only path to an engine.
    """

    request: ParsedRequest[BodyT]
    authorisation: Authorisation
    engine: str
    workflow: str
    capabilities: frozenset[str]
    """The actions that this kind of engine has."""
    activations: Activations
    deployments: Deployments
    observers: Observers
    histories: Histories
    listing: Listing

    def offers(self, operation: Operation, state: State | None = None) -> bool:
        """Voucher ∩ engine capability ∩ state. The guard lets through exactly what this offers."""
        in_state = operation.states is None or state in operation.states
        return operation.rel in self.authorisation.links and operation.action in self.capabilities and in_state

    def links(self, candidates: Iterable[Operation], state: State | None = None, **values: str) -> Links:
        links = links_to((operation for operation in candidates if self.offers(operation, state)), **values)
        marked = links.keys() & self.authorisation.links_needing_approval
        return links | {rel: links[rel].model_copy(update={"needs_approval": True}) for rel in marked}

    def links_on(self, activation_id: str, state: State, candidates: Iterable[Operation], own: Operation) -> Document:
        """`links` for a document about one activation, with `self` leading to `own`."""
        offered = [operation for operation in candidates if self.offers(operation, state)]
        return with_self(links_on(activation_id, offered, self.authorisation.links_needing_approval), own)

    def activation(self, activation_id: str, state: State, started_at: int) -> Document:
        """An `Activation`, as this holder is shown it."""
        return {
            "_links": self.links_on(activation_id, state, ON_ACTIVATION, GET),
            "id": activation_id,
            "engine": self.engine,
            "workflow": self.workflow,
            "state": state,
            "started_at": started_at,
        }


@dataclass(frozen=True, slots=True)
class RelayedRequest(Generic[BodyT]):
    """A request about vouchers. It reaches the sidecars alone, and they check the credentials."""

    request: ParsedRequest[BodyT]
    credentials: Credentials
    sidecars: Sidecars
    origins_of: Callable[[str, str], Awaitable[Sequence[str]]]
    """By engine and activation. They are for that engine's sidecar alone."""
    voucher: str = field(default="", repr=False)
    """For an operation that `takes_voucher`."""

    @property
    def has_credentials(self) -> bool:
        """False only for an operation that `is_anonymous` or `takes_form`."""
        return self.credentials is not NOBODY


@dataclass(frozen=True, slots=True)
class PublicRequest:
    """A request that needs no credentials. It reaches the sidecars' public keys and the health checks."""

    path: str
    parameters: Mapping[str, str]
    sidecars: Sidecars
    health: Health
    services: Mapping[str, str]
    """The URL of each engine that is only a sidecar."""
