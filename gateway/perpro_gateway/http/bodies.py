"""What requests may carry. An unknown member is an error, since it may be a misspelt restriction."""

from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

from perpro import InputError, Voucher
from perpro._core.claims import LAST_SECOND

_Name = Annotated[str, Field(min_length=1)]


class Body(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, use_attribute_docstrings=True)


class Start(Body):
    """The workflow to start, which must be the voucher's."""

    engine: str
    workflow: str
    variables: dict[str, Any] = {}
    vouchers: list[Voucher] = []
    """For the process's own use. They show in no reply."""


class Completion(Body):
    """A task's results."""

    variables: dict[str, Any] = {}


class SignalValue(Body):
    """What a signal carries."""

    value: Any = None
    unlisted: bool = False
    """Send it though the engine does not list it as awaited, with no word on whether anything heard it."""


class Definition(Body):
    """A Ruote tree, or the release and process of a KJAR."""

    definition: Any


class OneVoucher(Body):
    """A voucher's compact token."""

    voucher: str


class OneRoster(Body):
    """A roster's compact JWS."""

    roster: str


class Subscription(Body):
    """One of the caller's `webhooks`."""

    url: str


class Revoking(Body):
    """What to revoke: a `voucher`; an `id` at an `engine`; or `all` that were issued so far."""

    voucher: str | None = None
    id: _Name | None = None
    all: Literal[True] | None = None
    engine: _Name | None = None
    """With `all`, every engine if left out."""
    issuer: _Name | None = None
    """The caller if left out. Only an operator may name another."""
    subject: _Name | None = None
    """With `all`, only those made out to this subject."""
    issuer_time: Annotated[int, Field(ge=0, le=LAST_SECOND)] | None = None
    """With `all`, the present time by the clock that dated the vouchers."""

    @model_validator(mode="after")
    def _one_way_only(self) -> Self:
        given = {name for name, value in self if value is not None}
        by_id, of_all = given - {"issuer"}, given - {"issuer", "engine", "subject", "issuer_time"}
        if given != {"voucher"} and by_id != {"engine", "id"} and of_all != {"all"}:
            raise InputError('send "voucher"; or "engine" and "id"; or "all": true')
        if self.issuer and not self.engine:
            raise InputError('an operator acts for one engine: send "engine" with "issuer"')
        return self


class Answer(Body):
    """What the caller has signed: the `voucher` for a renewal request, or the `approval` for a request to approve."""

    voucher: str | None = None
    approval: str | None = None

    @model_validator(mode="after")
    def _one_of_them(self) -> Self:
        if (self.voucher is None) == (self.approval is None):
            raise InputError('send either "voucher" or "approval"')
        return self


class OneCheck(Body):
    """A request to decide. The engine and workflow are the voucher's own unless given."""

    voucher: str
    action: str
    engine: str | None = None
    workflow: str | None = None
    instance: str | None = None
    variables: dict[str, Any] | None = None


class Batch(Body):
    """Requests of the caller's own."""

    checks: Annotated[list[OneCheck], Field(min_length=1, max_length=100)]


class Question(OneCheck):
    """A request to explain."""

    presenter: str | None = None
    """The voucher's subject unless given."""
