"""Steps that an engine does at another company, through its gateway, under its own credentials.

On the real products this is a Ruote participant or a jBPM work item handler that the operator registers.
The handler is in engines/java, and takes the same steps.
It has no logic for expiry: the `Holder` has that.
"""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from contextlib import AsyncExitStack, aclosing, asynccontextmanager, suppress
from functools import partial
from typing import Annotated, Any, Literal, Self, TypeVar

import structlog
from pydantic import AfterValidator, model_validator

from perpro import (
    Credentials,
    Denied,
    GatewayClient,
    Holder,
    InputError,
    PerproError,
    ServiceError,
    SidecarClient,
    Voucher,
)
from perpro._clients.transport import is_passing
from perpro._clients.urls import check_url
from perpro._core.addresses import require_local
from perpro._files.settings import FilePath, Name, PrincipalName, Table
from perpro._files.text import read_secret
from perpro_engines.gateways import Gateways

_T = TypeVar("_T")

VOUCHERS_VARIABLE = "perpro_vouchers"

_log = structlog.get_logger()


class StepConfig(Table):
    action: Literal["start", "inspect"]
    engine: Name
    workflow: Name
    activation: Name
    """The variable that a start writes the activation's id to, and an inspection reads it from."""

    # start
    send: list[Name] = []
    hand_over: list[Name] = []
    """Engines. The process's vouchers for them go to the process that is started."""
    hand_to: PrincipalName | None = None
    """If set, those vouchers are first delegated to this principal, by the engine's own sidecar."""

    # inspect
    state: Name = "state"
    receive: list[Name] = []


class OutsourcingConfig(Table):
    gateway: Annotated[str, AfterValidator(check_url)] | None = None
    """Our own company's."""
    sidecar: Annotated[str, AfterValidator(require_local)]
    principal: PrincipalName
    secret_file: FilePath
    key_file: FilePath | None = None
    """If set, it proves our name at every gateway, and the secret goes to the sidecar alone."""
    trust: FilePath | None = None
    """The trust file, whose `connected` cards name the gateways of other companies."""
    steps: dict[Name, StepConfig]
    """By participant name, or by work item name."""

    @model_validator(mode="after")
    def _has_a_way_out(self) -> Self:
        if self.gateway is None and self.trust is None:
            raise InputError("needs the key gateway, or trust, or both")
        if self.trust is not None and self.key_file is None:
            raise InputError("trust needs key_file too, since no secret is sent to another company")
        return self


class _Held:
    """A voucher that is kept renewed at its engine's gateway, also when the way to that gateway changes."""

    def __init__(self, gateways: Gateways, voucher: Voucher) -> None:
        self._gateways, self._first = gateways, voucher
        self._gateway: GatewayClient | None = None
        self._holder: Holder | None = None
        self._stack = AsyncExitStack()

    @property
    def voucher(self) -> Voucher:
        return self._first if self._holder is None else self._holder.voucher

    async def call(self, request: Callable[[GatewayClient, Voucher], Awaitable[_T]]) -> _T:
        engine = self._first.unverified.engine
        while True:
            gateway = self._gateways.client_for(engine)
            holder = await self._holder_at(gateway)
            try:
                return await holder.call(partial(request, gateway))
            except PerproError:
                if self._gateways.client_for(engine) is gateway:
                    raise

    async def aclose(self) -> None:
        await self._stack.aclose()

    async def _holder_at(self, gateway: GatewayClient) -> Holder:
        if self._holder is None or gateway is not self._gateway:
            old, self._stack = self._stack, AsyncExitStack()
            self._gateway, self._holder = gateway, await self._stack.enter_async_context(Holder(gateway, self.voucher))
            await old.aclose()
        return self._holder


class Outsourcing:
    def __init__(self, config: OutsourcingConfig) -> None:
        self.steps = config.steps
        self._credentials = Credentials(config.principal, read_secret(config.secret_file))
        self._gateways = Gateways(config.gateway, self._credentials, config.key_file, config.trust)
        self._sidecar = SidecarClient(config.sidecar)
        self._holders: dict[str, dict[Voucher, _Held]] = {}

    async def run(
        self, name: str, inputs: Mapping[str, Any], variables: Mapping[str, Any], process: str, key: str
    ) -> dict[str, Any] | None:
        """The step's results, or None if it cannot be done and is left to a person, as a task.

        `key` must be the same each time that this visit to the step is tried, and no other time.
        """
        step, vouchers = self.steps[name], _vouchers(variables)
        fitting = [
            v for v in vouchers if _target(v) == (step.engine, step.workflow) and step.action in v.unverified.actions
        ]
        if not fitting:
            return None
        voucher = min(fitting, key=lambda candidate: len(candidate.unverified.actions))
        try:
            if step.action == "start":
                return await self._start(step, voucher, vouchers, inputs, process, key)
            return await self._inspect(step, voucher, str(inputs.get(step.activation)), process)
        except PerproError as refusal:
            _log.warning("an outsourced step was refused", step=name, detail=str(refusal))
            return {step.state: "denied"} if step.action == "inspect" else None

    async def release(self, process: str) -> None:
        """Stop renewing the vouchers of a process that has ended."""
        for held in self._holders.pop(process, {}).values():
            await held.aclose()

    async def close(self) -> None:
        for process in list(self._holders):
            await self.release(process)
        await self._gateways.aclose()
        await self._sidecar.close()

    async def _start(
        self,
        step: StepConfig,
        voucher: Voucher,
        vouchers: list[Voucher],
        inputs: Mapping[str, Any],
        process: str,
        key: str,
    ) -> dict[str, Any]:
        handed = [await self._for(step.hand_to, v) for v in vouchers if v.unverified.engine in step.hand_over]
        variables = {name: inputs[name] for name in step.send if inputs.get(name) is not None}
        kept = self._holders.get(process, {}).get(voucher)  # it may have a renewal that the variable lacks
        start = partial(GatewayClient.start, variables=variables, vouchers=handed, idempotency_key=key)
        async with aclosing(_Held(self._gateways, kept.voucher if kept else voucher)) as held:
            started = await _patiently(lambda: held.call(start))
        return {step.activation: started.id}

    async def _inspect(self, step: StepConfig, voucher: Voucher, activation: str, process: str) -> dict[str, Any]:
        held = self._holders.setdefault(process, {}).setdefault(voucher, _Held(self._gateways, voucher))
        progress = await _patiently(lambda: held.call(partial(GatewayClient.inspect, activation_id=activation)))
        received = {name: progress.variables[name] for name in step.receive if name in progress.variables}
        return {**received, step.state: progress.state.value}

    async def _for(self, subject: str | None, voucher: Voucher) -> Voucher:
        if subject is None:
            return voucher
        return await _patiently(lambda: self._sidecar.delegate(self._credentials, voucher, subject=subject, depth=0))


@asynccontextmanager
async def outsourcing_for(config: OutsourcingConfig | None) -> AsyncIterator[Outsourcing | None]:
    outsourcing = None if config is None else Outsourcing(config)
    try:
        yield outsourcing
    finally:
        if outsourcing is not None:
            await outsourcing.close()


async def _patiently(attempt: Callable[[], Awaitable[_T]]) -> _T:
    """A process that runs for weeks outlasts any outage. Each of our calls is safe to repeat."""
    pause = 0.2
    while True:
        try:
            return await attempt()
        except (Denied, ServiceError) as error:
            if not is_passing(error) and error.reason != "wrong_state":  # it may be pending still
                raise
        await asyncio.sleep(pause)
        pause = min(2 * pause, 30)


def _vouchers(variables: Mapping[str, Any]) -> list[Voucher]:
    found, tokens = [], variables.get(VOUCHERS_VARIABLE)
    for token in tokens if isinstance(tokens, list) else ():
        with suppress(InputError):
            found.append(Voucher(str(token)))
    return found


def _target(voucher: Voucher) -> tuple[str, str]:
    return voucher.unverified.engine, voucher.unverified.workflow
