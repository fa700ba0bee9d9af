"""What the services answer with. The gateway writes these models and the clients read them."""

from enum import StrEnum
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

from perpro._core.renewal import RenewalRequest
from perpro._core.voucher import Voucher


class State(StrEnum):
    """Where an activation is in its life."""

    PENDING = "pending"
    ACTIVE = "active"
    PAUSED = "paused"
    FAILED = "failed"
    COMPLETED = "completed"
    ABORTED = "aborted"


class Shape(BaseModel):
    model_config = ConfigDict(frozen=True, validate_by_name=True, serialize_by_alias=True)


class HalLink(Shape):
    """Something that the holder may do next."""

    href: str
    title: str
    method: str = "GET"


def _without_curies(links: Any) -> Any:
    return {rel: link for rel, link in links.items() if rel != "curies"} if isinstance(links, dict) else links


class Resource(Shape):
    """Something that comes with links."""

    links: Annotated[dict[str, HalLink], BeforeValidator(_without_curies)] = Field(default={}, alias="_links")


class Activation(Resource):
    """One run of a workflow."""

    id: str
    engine: str
    workflow: str
    state: State
    started_at: int


class Step(Shape):
    """A step that the process has reached."""

    name: str
    state: Literal["active", "completed", "aborted"]


class Progress(Resource):
    """How far an activation has come. A finished one keeps its result here."""

    id: str
    state: State
    steps: list[Step]
    variables: dict[str, Any]


class Task(Resource):
    """Work that a process waits for."""

    id: str
    name: str


class Signal(Resource):
    """A signal that a process waits for."""

    name: str


class Deployment(Resource):
    """A tenant's own definition of a workflow. Its newest one is what `start` runs."""

    id: str
    engine: str
    workflow: str
    definition: Any
    deployed_at: int


class InboxItem(Resource):
    """A voucher, a request to renew one, or the refusal of such a request."""

    id: str
    kind: Literal["voucher", "renewal_request", "renewal_declined"]
    engine: str
    received_at: int
    voucher: Voucher | None = None
    renews: str | None = None
    """On an answer to a renewal request, the id of the old voucher."""
    request: RenewalRequest | None = None
