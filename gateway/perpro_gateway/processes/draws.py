"""Giving back what a request drew on its voucher's totals. What is not given back stays counted, which is safe."""

from functools import partial

from perpro import PerproError
from perpro_gateway.processes.errands import PERSISTENTLY, Errands
from perpro_gateway.sidecars.client import Sidecar

_WHILE_IT_MAY_LAND = (0.5, 1.5, 3, 5, 10)  # seconds


class Draws:
    def __init__(self, sidecar: Sidecar) -> None:
        self._sidecar = sidecar
        # Apart, since anyone's request can add to the second while the sidecar is down.
        self._made = Errands(PERSISTENTLY, "a request without effect stays counted in its voucher's totals")
        self._doubtful = Errands(_WHILE_IT_MAY_LAND)

    async def give_back(self, draw_id: str, decision_id: str) -> None:
        try:
            if await self._sidecar.give_back(draw_id):
                return
        except PerproError:
            pass
        self._made.add(partial(self._sidecar.give_back, draw_id), decision_id=decision_id)

    def give_back_if_made(self, draw_id: str) -> None:
        """For a request that the sidecar did not decide in time. It may have drawn, or be about to."""
        self._doubtful.add(partial(self._sidecar.give_back, draw_id))

    async def close(self) -> None:
        await self._made.close()
        await self._doubtful.close()
