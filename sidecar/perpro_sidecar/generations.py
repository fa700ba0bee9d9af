"""The service as one reading of the trust file makes it. A call is decided by one generation from start to end."""

from collections.abc import AsyncIterator, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import aclosing
from typing import Any

import grpc
import structlog

from perpro import InputError, Verifier
from perpro._service.database import Database
from perpro._service.failures import Failures
from perpro._service.overload import Capacity
from perpro._service.process import give_back_memory
from perpro._service.reloading import Reloading
from perpro._service.spent import Spent
from perpro_sidecar.aside import Aside, is_quick
from perpro_sidecar.audit import AuditLog
from perpro_sidecar.authentication import Authenticator
from perpro_sidecar.config import SidecarConfig, Signer, load_gateway_hashes, load_signer, load_verifier
from perpro_sidecar.deciding import Context, Decider
from perpro_sidecar.delegation import Delegations
from perpro_sidecar.directory import Directory
from perpro_sidecar.envoy.authorization import Authorization
from perpro_sidecar.envoy.v1.ext_authz_pb2 import CheckRequest, CheckResponse
from perpro_sidecar.four_eyes import Approvals
from perpro_sidecar.inbox import Inbox
from perpro_sidecar.logins import LoginKeys, Logins
from perpro_sidecar.presenting import Presenting
from perpro_sidecar.renewals import Renewals
from perpro_sidecar.revocation_list import RevocationList
from perpro_sidecar.revoking import Revoking
from perpro_sidecar.service import VoucherService
from perpro_sidecar.tables import spent
from perpro_sidecar.tickets import Tickets

_log = structlog.get_logger()


class Generations:
    """To gRPC this is the servicer. It hands each call to the newest generation."""

    def __init__(
        self,
        config: SidecarConfig,
        database: Database,
        revocations: RevocationList,
        audit: AuditLog,
        clock: Callable[[], float],
        crypto: ThreadPoolExecutor,
    ) -> None:
        self._crypto = crypto
        self._config = config
        self._trust = str(config.trust)
        self._database = database
        self._revocations = revocations
        self._audit = audit
        self._clock = clock
        self._capacity = Capacity(config.limits.calls_in_flight, "The sidecar")
        self._failures = Failures(config.limits.failures_per_minute)
        self._login_keys = LoginKeys(clock)
        # Apart, so that a fault in one of these cannot hold up a removal from the trust file.
        self._gateways = Reloading("the gateways' hashes", lambda: load_gateway_hashes(config))
        self._envoy = Reloading("Envoy's routes", config.envoy.load) if config.envoy else None
        # A stream was authenticated under the old file. Its client opens another.
        self.service = Reloading("the trust file and keys", self._make, lambda old: old.inbox.close_streams())
        self.files: list[Reloading[Any]] = [self.service, self._gateways, *([self._envoy] if self._envoy else [])]

    def __getattr__(self, rpc: str) -> Callable[[Any, Context], Any]:
        handler = getattr(VoucherService, rpc)

        async def call(request: Any, context: Context) -> Any:
            return await handler(await self.service.as_of_now(self._trust), request, context)

        return call

    async def WatchInbox(self, request: Any, context: Context) -> AsyncIterator[Any]:
        service = await self.service.as_of_now(self._trust)
        async with aclosing(service.WatchInbox(request, context)) as responses:
            async for response in responses:
                yield response

    async def Check(self, request: CheckRequest, context: Context) -> CheckResponse:
        envoy = (await self.service.as_of_now(self._trust)).envoy
        if envoy is None:
            await context.abort(grpc.StatusCode.UNIMPLEMENTED, "This sidecar has no [envoy] table.")
        return await envoy.check(request, context)

    def _make(self) -> VoucherService:
        config, revocations, verifier = self._config, self._revocations, load_verifier(self._config)
        give_back_memory()
        aside = Aside(None if is_quick(verifier) else self._crypto)
        inbox = Inbox(self._database, verifier, aside, config.limits.inbox_items_per_sender)
        delegations = Delegations(verifier, revocations, aside, inbox, self._signer(verifier))
        used = Spent(self._database, spent)
        logins = Logins(verifier.trust, verifier.limits.leeway, self._clock, self._login_keys)
        authenticator = Authenticator(verifier.trust, logins, used, self._gateways, config)
        presenting = Presenting(verifier, revocations, aside)
        decider = Decider(authenticator, self._audit, self._clock, self._capacity, self._failures)
        return VoucherService(
            verifier=verifier,
            revocations=revocations,
            presenting=presenting,
            approvals=Approvals(verifier, aside, inbox, self._database, bound_only=config.require_bound_proofs),
            inbox=inbox,
            delegations=delegations,
            renewals=Renewals(verifier, revocations, aside, inbox, delegations, config.limits.renewal_window),
            revoking=Revoking(verifier, revocations, aside),
            tickets=Tickets(verifier.sealing_keys),
            directory=Directory(verifier, config.signer.principal if config.signer else None),
            decider=decider,
            envoy=Authorization(self._envoy, config.engine, presenting, decider) if self._envoy else None,
        )

    def _signer(self, verifier: Verifier) -> Signer | None:
        try:
            return load_signer(self._config, verifier)
        except InputError as error:
            # Taking the engine's own key off the trust file must take effect too, and not count as a bad edit.
            _log.error("the sidecar will not sign for its engine", cause=str(error))
            return None
