"""An instance's mark on a budget: the highest amount that has been paid for it. A later request draws what goes beyond.

Requests that may yet be given back are kept one by one. If one is, the others are played again without it, and take
over as much of its draw as they had relied on. So the order in which they are given back makes no difference.
"""

from decimal import Decimal
from functools import reduce
from typing import Literal

from pydantic import BaseModel

from perpro._core.totals import EXACT, surplus

_MOST_OPEN = 32
_ZERO = Decimal(0)


class Payment(BaseModel):
    """What one request has drawn for the instance."""

    token: str
    amount: Decimal
    is_raise: bool
    drawn: dict[str, Decimal]
    """By the name of a count. There are several if it has taken over a draw of an earlier period."""
    settles_at: int


class Mark(BaseModel):
    version: Literal[1] = 1
    settled: Decimal = _ZERO
    open: list[Payment] = []

    @property
    def highest(self) -> Decimal:
        return max([self.settled, *(payment.amount for payment in self.open)])

    def add(self, payment: Payment, now: float) -> None:
        while self.open and (self.open[0].settles_at < now or len(self.open) >= _MOST_OPEN):
            self.settled = max(self.settled, self.open.pop(0).amount)
        self.open.append(payment)

    def remove(self, token: str) -> dict[str, Decimal]:
        """Gives what no other request needs of its draw."""
        freed = next((payment.drawn for payment in self.open if payment.token == token), {})
        self.open, highest = [payment for payment in self.open if payment.token != token], self.settled
        for payment in self.open:
            needed = surplus(payment.amount, highest if payment.is_raise else _ZERO)
            for count in freed:
                taken = min(freed[count], surplus(needed, reduce(EXACT.add, payment.drawn.values(), _ZERO)))
                payment.drawn[count] = EXACT.add(payment.drawn.get(count, _ZERO), taken)
                freed[count] = EXACT.subtract(freed[count], taken)
            highest = max(highest, payment.amount)
        return freed
