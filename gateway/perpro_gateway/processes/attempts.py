"""What came of one request to change an activation. Its receipt and its voucher's totals both go by this."""

from collections.abc import Awaitable
from enum import Enum, auto
from typing import TypeVar

from perpro import InputError, ServiceError, State
from perpro._service.problems import Problem
from perpro_gateway.adapters.contract import Adapter
from perpro_gateway.adapters.engine_http import EngineError, noting_orders
from perpro_gateway.store.entries import Ending, Entry

_T = TypeVar("_T")


class Effect(Enum):
    NONE = auto()
    """The engine certainly did not act on this request."""
    POSSIBLE = auto()
    CERTAIN = auto()


class Attempt:
    def __init__(self) -> None:
        self.entry: Entry | None = None
        """None if no history is kept, or the request is for no change."""
        self.effect = Effect.NONE
        self.state: State | None = None
        """The activation's, as last seen. None unless the request has reached it."""
        self.receipt: str | None = None
        """A start's. The others get theirs when they end."""

    async def order(self, adapter: Adapter, call: Awaitable[_T]) -> _T:
        """Await the one call of the adapter that acts. Nothing that fails after it changes the `effect`."""
        self.effect = Effect.POSSIBLE
        with noting_orders() as orders:
            try:
                result = await call
            except Exception as error:
                # An adapter's word is about its last call, which may have been a look after the act.
                if not orders.any_taken and (_is_refusal(error) or (adapter.orders_by_http and not orders.any_sent)):
                    self.effect = Effect.NONE
                raise
        if result is not False:
            self.effect = Effect.CERTAIN
        elif not orders.any_taken:
            self.effect = Effect.NONE
        return result

    def ending(self, problem: Problem | None) -> Ending:
        """`problem` is what the caller is told, if the request did not succeed."""
        if self.effect is Effect.CERTAIN:
            return Ending("done", state=self.state)
        reason = problem.reason if problem else None
        if self.effect is Effect.POSSIBLE:
            return Ending("unknown", reason)
        if problem is not None and problem.status >= 500:
            return Ending("failed", reason)
        return Ending("refused", reason, self.state)


def _is_refusal(error: Exception) -> bool:
    if isinstance(error, EngineError):
        return error.had_no_effect
    return isinstance(error, InputError) or (isinstance(error, ServiceError) and error.status < 500)
