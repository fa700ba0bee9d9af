"""What requests may carry. An unknown member is an error, since it may be a misspelt restriction."""

from typing import Any, Self

from pydantic import BaseModel, ConfigDict, model_validator

from perpro import InputError, Voucher


class Body(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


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


class Definition(Body):
    """A Ruote tree, or the release and process of a KJAR."""

    definition: Any


class OneVoucher(Body):
    """A voucher's compact token."""

    voucher: str


class Revocation(Body):
    """Either the voucher, or its engine and id. Only an operator may name another issuer."""

    voucher: str | None = None
    engine: str | None = None
    id: str | None = None
    issuer: str | None = None

    @model_validator(mode="after")
    def _one_way_or_the_other(self) -> Self:
        given = {name for name, value in self if value is not None}
        if given != {"voucher"} and given - {"issuer"} != {"engine", "id"}:
            raise InputError('send either "voucher", or "engine" and "id"')
        return self
