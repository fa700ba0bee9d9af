"""Deciding while the files hold a fault. These deciders allow nothing more; they change only how they deny.

Callers take most denials as final: the gateway ends an observer, and an engine fails its step. Where the fault may be
the cause, they are told `unavailable` instead, so that mending the file mends everything.
"""

from collections.abc import Awaitable, Callable
from typing import Any

from perpro import Denied, Reason
from perpro_sidecar.audit import Case
from perpro_sidecar.deciding import Context, Decider
from perpro_sidecar.in_force import InForce

_Work = Callable[[Case], Awaitable[Any]]

_FINAL = (Reason.REVOKED, Reason.EXPIRED)  # whatever the files say


def decider_for(in_force: InForce) -> type[Decider]:
    return _Closed if in_force.is_nothing else _Wary if in_force.faults else Decider


class _Closed(Decider):
    async def for_anyone(self, response_type: type[Any], context: Context, work: _Work) -> Any:
        async def refuse(case: Case) -> None:
            raise _unavailable()

        return await super().for_anyone(response_type, context, refuse)


class _Wary(Decider):
    async def for_anyone(self, response_type: type[Any], context: Context, work: _Work) -> Any:
        async def warily(case: Case) -> Any:
            try:
                return await work(case)
            except Denied as denial:
                ends_an_observer = case.rpc == "VerifySubscription" and denial.reason not in _FINAL
                if ends_an_observer or denial.reason is Reason.BROKEN_CHAIN:  # a sealing key may be what is lost
                    case.facts["otherwise"] = denial.reason
                    raise _unavailable() from None
                raise

        return await super().for_anyone(response_type, context, warily)


def _unavailable() -> Denied:
    return Denied(Reason.UNAVAILABLE, "The sidecar's trust file or keys have a fault. Try again, or tell the operator.")
