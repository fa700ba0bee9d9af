"""The `[envoy]` table of the sidecar's file."""

from dataclasses import dataclass, field
from typing import Annotated, Self

from pydantic import AfterValidator, model_validator

from perpro import Credentials, InputError
from perpro._clients.urls import check_url
from perpro._core.credentials import basic_authorization
from perpro._files.settings import FilePath, FromEnvironment, Name, Table, read_settings
from perpro._files.text import read_secret
from perpro_sidecar.envoy.routes import RouteTable


@dataclass(frozen=True, slots=True)
class Upstream:
    """The service behind Envoy."""

    table: RouteTable
    public_url: str | None
    account: str | None = field(repr=False)


class EnvoyConfig(Table):
    routes: FilePath
    public_url: Annotated[str, AfterValidator(check_url), FromEnvironment] | None = None
    user: Name | None = None
    password_file: FilePath | None = None

    @model_validator(mode="after")
    def _has_a_whole_account(self) -> Self:
        if (self.user is None) != (self.password_file is None):
            raise InputError("user and password_file go together")
        return self

    def load(self) -> Upstream:
        return Upstream(read_settings(self.routes, RouteTable), self.public_url, self.account())

    def account(self) -> str | None:
        """The Authorization header that the service itself wants."""
        if self.user is None or self.password_file is None:
            return None
        return basic_authorization(Credentials(self.user, read_secret(self.password_file)))
