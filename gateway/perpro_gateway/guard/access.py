"""What a handler is given. It never sees the aiohttp request, the database or an engine."""

import functools
from collections.abc import Awaitable, Callable, Iterable, Mapping, Sequence, Set
from dataclasses import dataclass, field
from json.encoder import encode_basestring
from typing import Generic

from perpro import Credentials, HalLink, State
from perpro_gateway.guard.request import ParsedRequest
from perpro_gateway.http.hal import Links, links_to, path_segment, with_self
from perpro_gateway.http.operations import GET, ON_ACTIVATION, BodyT, Operation
from perpro_gateway.http.public_url import href_of
from perpro_gateway.http.written import Written, members_of, prefixes_of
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
        return _is_offered(operation, state, self.authorisation.links, self.capabilities)

    def links(self, candidates: Iterable[Operation], state: State | None = None, **values: str) -> Links:
        links = links_to((operation for operation in candidates if self.offers(operation, state)), **values)
        marked = links.keys() & self.authorisation.links_needing_approval
        return links | {rel: links[rel].model_copy(update={"needs_approval": True}) for rel in marked}

    def activation(self, activation_id: str, state: State, started_at: int) -> Written:
        """An `Activation`, as this holder is shown it."""
        members = (
            f'"id":{encode_basestring(activation_id)},"engine":{encode_basestring(self.engine)},'
            f'"workflow":{encode_basestring(self.workflow)},"state":"{state}","started_at":{started_at:d}'
        )
        return self.about(activation_id, state, members, ON_ACTIVATION, GET)

    def about(
        self, activation_id: str, state: State, members: str, candidates: tuple[Operation, ...], own: Operation
    ) -> Written:
        """A resource about one activation, with its `links`. `self` leads to `own`."""
        granted, marked = self.authorisation.links, self.authorisation.links_needing_approval
        parts, prefixes = _link_text(candidates, own, state, granted, marked, self.capabilities, href_of(""))
        return Written(members, path_segment(activation_id).join(parts), prefixes)


def _is_offered(operation: Operation, state: State | None, granted: Set[str], capabilities: Set[str]) -> bool:
    in_state = operation.states is None or state in operation.states
    return operation.rel in granted and operation.action in capabilities and in_state


@functools.lru_cache(256)
def _link_text(
    candidates: tuple[Operation, ...],
    own: Operation,
    state: State,
    granted: frozenset[str],
    marked: frozenset[str],
    capabilities: frozenset[str],
    root: str,
) -> tuple[list[str], frozenset[str]]:
    """Cut at each place of the id. It depends on its arguments alone, which hold this request's own decision."""
    links = {
        one.rel: HalLink(href=root + one.path, title=one.title, method=one.method, needs_approval=one.rel in marked)
        for one in candidates
        if _is_offered(one, state, granted, capabilities)
    }
    text = members_of({rel: link.model_dump() for rel, link in with_self(links, own).items()})
    return text.split("{id}"), prefixes_of(links)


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
