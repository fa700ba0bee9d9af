"""Building the service from the trust file, and building it anew whenever that changes."""

from collections.abc import Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, cast

from perpro._service.database import Database
from perpro._service.failures import Failures
from perpro._service.overload import Capacity
from perpro._service.process import give_back_memory
from perpro._service.reloading import Partial, Reloading
from perpro._service.spent import Spent
from perpro_sidecar.audit.log import AuditLog
from perpro_sidecar.concurrency.crypto_queue import CryptoQueue, is_quick
from perpro_sidecar.config import SidecarConfig
from perpro_sidecar.identity.authentication import Authenticator
from perpro_sidecar.identity.login_keys import LoginKeys
from perpro_sidecar.identity.logins import Logins
from perpro_sidecar.identity.organisations import Organisations, Turns
from perpro_sidecar.rights.approvals import Approvals
from perpro_sidecar.rights.delegation import Delegations
from perpro_sidecar.rights.directory import Directory
from perpro_sidecar.rights.holdings import Holdings
from perpro_sidecar.rights.reissue import LostVouchers
from perpro_sidecar.rights.renewal import Renewals
from perpro_sidecar.rights.revocation import Revoker
from perpro_sidecar.rights.tickets import Tickets
from perpro_sidecar.rights.totals import Totals
from perpro_sidecar.rights.verification import Verification
from perpro_sidecar.rights.witnesses import Witnesses
from perpro_sidecar.rpc.decider import Decider
from perpro_sidecar.rpc.degraded import EmptyTrustDecider, FaultyTrustDecider
from perpro_sidecar.rpc.proxied import ProxiedRequests
from perpro_sidecar.rpc.service import VoucherService
from perpro_sidecar.rpc.service_requests import ServiceRequests
from perpro_sidecar.runtime.loaded_trust import LoadedTrust, empty_trust, load_trust_and_keys, read_gateway_hashes
from perpro_sidecar.store.approved_values import ApprovedValues
from perpro_sidecar.store.inbox import Inbox
from perpro_sidecar.store.ledger import Ledger
from perpro_sidecar.store.past_rosters import PastRosters
from perpro_sidecar.store.revocation_list import RevocationList
from perpro_sidecar.store.roster_list import RosterList
from perpro_sidecar.store.sent_vouchers import SentVouchers
from perpro_sidecar.store.sightings import Sightings
from perpro_sidecar.store.tables import spent


class ReloadingService:
    def __init__(
        self,
        config: SidecarConfig,
        database: Database,
        revocations: RevocationList,
        rosters: RosterList,
        audit: AuditLog,
        clock: Callable[[], float],
        crypto_thread: ThreadPoolExecutor,
    ) -> None:
        self._crypto_thread = crypto_thread
        self._config = config
        self._trust = str(config.trust)
        self._database = database
        self._revocations = revocations
        self._rosters = rosters
        self._turns = Turns()
        self.past_rosters = PastRosters(database, config.engine, config.keep_records)
        self.sightings = Sightings(database, config.engine, config.keep_records)
        self._ledger = Ledger(database, config.engine, revocations.rollbacks)
        self._audit = audit
        self._clock = clock
        self._capacity = Capacity(config.limits.calls_in_flight, "The sidecar")
        self._failures = Failures(config.limits.failures_per_minute)
        self._login_keys = LoginKeys(clock)
        # Apart, so that a fault in one of these cannot hold up a removal from the trust file.
        self._gateways = Reloading[frozenset[str]](
            "the gateways' hashes", lambda: read_gateway_hashes(config), fallback=frozenset
        )
        service = config.guarded
        self._upstream = Reloading("Envoy's routes", service.load) if service and service.routes else None
        self._has_started = False
        # A stream was authenticated under the old file. Its client opens another.
        self.service = Reloading[VoucherService](
            "the trust file and keys",
            self._load,
            lambda old: old.inbox.close_streams(),
            lambda: self._make(empty_trust(config)),
        )
        self._has_started = True
        self.files: list[Reloading[Any]] = [self.service, self._gateways, *filter(None, [self._upstream])]

    def current(self) -> Awaitable[VoucherService]:
        return self.service.as_of_now(self._trust)

    async def proxied(self) -> ProxiedRequests:
        """For a sidecar that has a route table."""
        return cast("ProxiedRequests", (await self.current()).proxied)

    def _load(self) -> Partial[VoucherService]:
        loaded = load_trust_and_keys(self._config, self._rosters.rosters, starting=not self._has_started)
        give_back_memory()
        return Partial(self._make(loaded), loaded.faults)

    def _make(self, loaded: LoadedTrust) -> VoucherService:
        config, revocations, verifier = self._config, self._revocations, loaded.verifier
        crypto = CryptoQueue(None if is_quick(verifier) else self._crypto_thread)
        inbox = Inbox(self._database, verifier, crypto, config.limits.inbox_items_per_sender)
        sent = SentVouchers(self._database, config.engine, verifier.sealing_keys)
        delegations = Delegations(verifier, revocations, crypto, inbox, sent, self.sightings, loaded.signer)
        used = Spent(self._database, spent)
        approved = ApprovedValues(self._database, revocations.rollbacks)
        logins = Logins(verifier.principals, verifier.limits.leeway, self._clock, self._login_keys)
        authenticator = Authenticator(
            verifier.principals, logins, used, self._gateways, config, revocations.require_current
        )
        verification = Verification(verifier, revocations, crypto)
        approvals = Approvals(verifier, crypto, inbox, approved, bound_only=config.require_bound_proofs)
        kind = EmptyTrustDecider if loaded.is_empty else FaultyTrustDecider if loaded.faults else Decider
        decider = kind(authenticator, self._audit, self._clock, self._capacity, self._failures)
        totals, public_url = Totals(self._ledger, approvals), config.guarded.public_url if config.guarded else None
        requests = ServiceRequests(public_url, authenticator, verification, totals, self.sightings)
        return VoucherService(
            verifier=verifier,
            revocations=revocations,
            verification=verification,
            approvals=approvals,
            totals=totals,
            witnesses=Witnesses(verifier, crypto, self._rosters),
            past_rosters=self.past_rosters,
            sightings=self.sightings,
            holdings=Holdings(verifier, revocations, crypto, self.sightings),
            inbox=inbox,
            delegations=delegations,
            renewals=Renewals(verifier, revocations, crypto, inbox, delegations, config.limits.renewal_window),
            revoker=Revoker(verifier, revocations, crypto),
            tickets=Tickets(verifier.sealing_keys),
            directory=Directory(verifier, config.signer.principal if config.signer else None),
            organisations=Organisations(verifier, self._rosters, revocations, self._turns),
            lost_vouchers=LostVouchers(verifier, revocations, crypto, sent),
            decider=decider,
            service_requests=requests,
            proxied=ProxiedRequests(self._upstream, config.engine, requests, decider) if self._upstream else None,
        )
