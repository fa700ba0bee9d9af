"""The gateway's configuration file."""

from typing import Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, Field, ValidationInfo, model_validator

from perpro import InputError
from perpro._clients.urls import check_url
from perpro._core.limits import DEFAULT_LIMITS
from perpro._files.settings import (
    Document,
    FilePath,
    FromEnvironment,
    Name,
    Seconds,
    Table,
    VoucherSize,
    folder_of,
    socket_beside_the_file,
)
from perpro._service.cors import AllowedOrigins
from perpro._service.database_url import DatabaseUrl
from perpro._service.http import ListenAddress
from perpro._service.tls import TlsConfig
from perpro_gateway.adapters import adapter_for
from perpro_gateway.adapters.contract import EngineSettings


def _settings_of_its_kind(table: Any, info: ValidationInfo) -> Any:
    if not isinstance(table, dict) or not isinstance(table.get("kind"), str):
        return table
    settings = adapter_for(table["kind"]).Settings.model_validate(table, context=folder_of(info))
    return settings.model_copy(update={"sidecar": socket_beside_the_file(settings.sidecar, info)})


def _a_day_at_least(seconds: int) -> int:
    if seconds < 86_400:
        raise InputError('it must be at least "1d"')
    return seconds


class LimitsConfig(Table):
    voucher_size: VoucherSize = DEFAULT_LIMITS.max_size
    body_size: Annotated[int, Field(ge=1_024)] = 1 << 20
    body_timeout: Annotated[Seconds, Field(ge=1)] = 10
    requests_in_flight: Annotated[int, Field(ge=1)] = 512
    requests_per_engine: Annotated[int, Field(ge=1)] = 128
    failures_per_minute: Annotated[int, Field(ge=1)] = 60


class WebhooksConfig(Table):
    interval: Annotated[Seconds, Field(ge=1)] = 2
    attempts: Annotated[int, Field(ge=1)] = 30
    timeout: Annotated[Seconds, Field(ge=1, le=60)] = 10


class GatewayConfig(Document):
    listen: ListenAddress = "127.0.0.1:8080"
    public_url: Annotated[str, AfterValidator(check_url), FromEnvironment] | None = None
    allowed_origins: AllowedOrigins = ()
    card: FilePath | None = None
    tls: TlsConfig | None = None
    admin_listen: ListenAddress | None = None
    drain: Seconds = 2
    database: DatabaseUrl = Field(default="sqlite:///gateway.db", validate_default=True)
    engines: Annotated[
        dict[Name, Annotated[EngineSettings, BeforeValidator(_settings_of_its_kind)]], Field(min_length=1)
    ]
    sweep_interval: Annotated[Seconds, Field(ge=1)] = 30
    sweep_rate: Annotated[float, Field(ge=0.1, le=1_000)] = 3
    keep_finished: Annotated[Seconds, AfterValidator(_a_day_at_least)] | None = None
    launch_timeout: Annotated[Seconds, Field(ge=1)] = 300
    webhooks: WebhooksConfig = WebhooksConfig()
    limits: LimitsConfig = LimitsConfig()
    workers: Annotated[int, Field(ge=1, le=64)] = 1

    @model_validator(mode="after")
    def _workers_can_share(self) -> Self:
        if self.workers > 1 and self.listen.startswith("unix:"):
            raise InputError("workers: several cannot share a Unix socket; listen on a loopback port instead")
        return self
