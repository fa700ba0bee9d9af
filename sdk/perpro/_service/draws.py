"""Giving back what a request drew on its voucher's totals. What is not given back stays counted, which is safe."""

from collections.abc import Awaitable, Callable
from functools import partial

from perpro._core.errors import PerproError
from perpro._service.errands import PERSISTENTLY, Errands

_WHILE_IT_MAY_LAND = (0.5, 1.5, 3, 5, 10)  # seconds


class Draws:
    def __init__(self, give_back: Callable[[str], Awaitable[bool]], complain: Callable[..., object]) -> None:
        """`give_back` says if the sidecar knows the draw. `complain` gets the `decision_id` of one that stays."""
        self._give_back = give_back
        # Apart, since anyone's request can add to the second while the sidecar is down.
        self._made = Errands(PERSISTENTLY, complain)
        self._doubtful = Errands(_WHILE_IT_MAY_LAND)

    async def give_back(self, draw_id: str, decision_id: str) -> None:
        try:
            if await self._give_back(draw_id):
                return
        except PerproError:
            pass
        self._made.add(partial(self._give_back, draw_id), decision_id=decision_id)

    def give_back_if_made(self, draw_id: str) -> None:
        """For a request that the sidecar did not decide in time. It may have drawn, or be about to."""
        self._doubtful.add(partial(self._give_back, draw_id))

    async def close(self) -> None:
        await self._made.close()
        await self._doubtful.close()
