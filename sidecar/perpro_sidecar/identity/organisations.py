"""Taking organisations' rosters, and saying which are in force. A roster's signature is its only credential."""

import asyncio
import hmac
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from itertools import islice

from perpro import Denied, InputError, Reason
from perpro._core.organisations import KeyHistory
from perpro._core.roster_checks import (
    admission_of,
    check_addressee,
    check_newer,
    check_within_admission,
    excess_of,
    takes_away,
)
from perpro._core.rosters import Roster
from perpro._core.verifier import ChainVerifier
from perpro._files.rosters import likely_provider_key, open_roster, reading_roster
from perpro._service.overload import Shares
from perpro.v1 import voucher_service_pb2 as pb
from perpro_sidecar.audit.call import Call
from perpro_sidecar.store.revocation_list import RevocationList
from perpro_sidecar.store.roster_list import RosterList

_WAITING_EACH = 4
_REST = 4
"""An organisation's next turn comes this many times as long after its last one as that took."""
_LONGEST_REST = 1.0
_MOST_TOLD = 100


class Turns:
    """Each organisation's work on rosters is done in turn, with rests, so that none can fill the sidecar."""

    def __init__(self) -> None:
        self._waiting = Shares(_WAITING_EACH)
        self._locks: dict[str, asyncio.Lock] = {}
        self._free_at: dict[str, float] = {}

    @asynccontextmanager
    async def one_for(self, organisation: str) -> AsyncIterator[None]:
        with self._waiting.one_for(organisation):
            async with self._locks.setdefault(organisation, asyncio.Lock()):
                await asyncio.sleep(self._free_at.get(organisation, 0) - time.monotonic())
                began = time.monotonic()
                try:
                    yield
                finally:
                    self._free_at[organisation] = (now := time.monotonic()) + min(_REST * (now - began), _LONGEST_REST)


class Organisations:
    def __init__(self, verifier: ChainVerifier, rosters: RosterList, revocations: RevocationList, turns: Turns) -> None:
        self._trust = verifier.trust
        self._engine = verifier.engine
        self._principals = verifier.principals
        self._rosters = rosters
        self._stepper = rosters.stepper
        self._revocations = revocations
        self._turns = turns

    async def publish(self, call: Call, request: pb.PublishRosterRequest) -> pb.RosterState:
        try:
            signer, data = open_roster(token := request.roster.strip())
        except InputError as error:
            raise _unreadable(error) from None
        call.claimed = signer.name
        admission = admission_of(signer, self._trust)
        call.facts["organisation"] = signer.name
        async with self._turns.one_for(self._queue_for(signer, data)):
            if request.only_as_update and not await self._has_earlier(signer.name):
                return pb.RosterState(engine=self._engine)
            try:
                roster = await self._stepper.finish(reading_roster(signer, data, admission.id))
            except InputError as error:
                raise _unreadable(error) from None
            call.facts.update(roster_serial=str(roster.serial), members=str(len(roster.members)))
            check_addressee(roster, self._trust)
            while not await self._take(roster, token, call.now, may_exceed=request.taken_elsewhere):
                pass  # another replica took one meanwhile
            return await self._state_of(roster)

    async def state(self, call: Call, organisation: str, roster_id: str) -> pb.RosterState:
        """Only the organisation and the provider know a roster's id, so nobody else learns who is a customer."""
        self._revocations.require_current()
        roster = self._principals.roster_of(organisation)
        if roster is None or not hmac.compare_digest(roster.id.encode(), roster_id.encode()):
            return pb.RosterState(engine=self._engine)
        call.facts["organisation"] = organisation
        async with self._turns.one_for(organisation):
            return await self._state_of(roster)

    def page(self, call: Call, after: str, limit: int) -> tuple[list[pb.Organisation], bool]:
        if call.caller not in self._trust.engines[self._engine].operators:
            raise Denied(Reason.WRONG_SUBJECT, "Only an operator of the engine may list its organisations. Ask one.")
        self._revocations.require_current()
        names = sorted(name for name in self._trust.admitted if name > after)
        return [self._described(name) for name in names[:limit]], len(names) > limit

    def _queue_for(self, signer: KeyHistory, data: bytes) -> str:
        """Other providers hold the organisation's rosters, and a thief may have an old key. Neither takes its turns."""
        provider, in_force = self._trust.provider, self._principals.roster_of(signer.name)
        is_for_us = provider is not None and provider.descends_from(likely_provider_key(data))
        is_replaced = in_force is not None and not signer.descends_from(in_force.signer.key)
        return signer.name if is_for_us and not is_replaced else f"{signer.name}, unlikely"

    async def _has_earlier(self, name: str) -> bool:
        await self._rosters.catch_up(name)
        self._revocations.require_current()
        held = self._rosters.rosters.by_organisation.get(name)
        return held is not None and held.signer.descends_from(self._trust.admitted[name].key)

    async def _take(self, roster: Roster, token: str, now: float, *, may_exceed: bool) -> bool:
        name, rosters = roster.signer.name, self._rosters
        await rosters.catch_up(name)
        self._revocations.require_current()
        newest, held = rosters.newest.get(name), rosters.rosters.by_organisation.get(name)
        in_force = self._principals.roster_of(name)
        if in_force is not None and await rosters.holds(name, token):
            return True
        if held is not None:
            check_newer(roster, held, self._trust.admitted[name])

        def is_removal() -> bool:
            if takes_away(roster, in_force):
                return True  # which must never wait, even if it also asks for too much
            if not may_exceed:
                check_within_admission(roster, in_force, self._trust)
            return False

        return await rosters.replace(newest, roster, token, now, urgent=await self._stepper.run(is_removal))

    async def _state_of(self, roster: Roster) -> pb.RosterState:
        found = await self._stepper.run(lambda: list(islice(excess_of(roster, self._trust), _MOST_TOLD)))
        ignored = [pb.Ignored(member=member, cause=cause) for member, cause in found]
        return pb.RosterState(engine=self._engine, in_force=True, ignored=ignored)

    def _described(self, name: str) -> pb.Organisation:
        described = pb.Organisation(name=name, engine=self._engine)
        if (roster := self._principals.roster_of(name)) is not None:
            described.serial, described.members = roster.serial, len(roster.members)
            described.fingerprint = roster.signer.fingerprint
            described.received_at = self._rosters.newest[name].received_at
        return described


def _unreadable(error: InputError) -> InputError:
    return InputError(f"The roster is refused: {error}.")
