"""The engine behind ruote-kit. Nothing happens when it is asked for, only when the worker gets to it."""

import asyncio
import secrets
from collections import deque
from collections.abc import Callable
from datetime import UTC, datetime

from perpro_engines.outsourcing import Outsourcing
from perpro_engines.ruote.process import Fields, Process, Tree


class Engine:
    def __init__(self, worker_delay: float, outsourcing: Outsourcing | None) -> None:
        self.outsourcing = outsourcing
        self.processes: dict[str, Process] = {}
        self._worker_delay = worker_delay
        self._queue: deque[Callable[[], object]] = deque()

    def queue(self, message: Callable[[], object]) -> None:
        self._queue.append(message)
        asyncio.get_running_loop().call_later(self._worker_delay, lambda: self._queue.popleft()())

    def launch(self, tree: Tree, fields: Fields, variables: Fields) -> str:
        wfid = f"{datetime.now(UTC):%Y%m%d-%H%M}-{_word()}-{_word()}"

        def begin() -> None:
            process = self.processes[wfid] = Process(wfid, tree, fields, variables, self.outsourcing)
            process.root.task.add_done_callback(lambda _: self.processes.pop(wfid))  # no history is kept

        self.queue(begin)
        return wfid

    def cancel(self, wfid: str, *, kill: bool) -> None:
        def cancel() -> None:
            if process := self.processes.get(wfid):
                process.cancel(process.root, kill=kill)

        self.queue(cancel)

    async def stop(self) -> None:
        processes = list(self.processes.values())
        for process in processes:
            process.remove()
        await asyncio.gather(*(process.root.task for process in processes), return_exceptions=True)


def _word() -> str:
    return "".join(secrets.choice("bdghjkmnprstwz") + secrets.choice("aeiou") for _ in range(4))
