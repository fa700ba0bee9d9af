"""The engine behind ruote-kit. Nothing happens when it is asked for, only when the worker gets to it."""

import asyncio
import secrets
from collections import deque
from collections.abc import Callable
from datetime import UTC, datetime

from perpro_engines.outsourcing import Outsourcing
from perpro_engines.ruote import expressions, trees
from perpro_engines.ruote.process import Context, Process
from perpro_engines.ruote.storage import Expression, Fields, Reply, Storage, Workitem
from perpro_engines.ruote.trees import Tree

_SYLLABLES = [consonant + vowel for consonant in "bdghjkmnprstwz" for vowel in "aeiou"]


class Engine:
    def __init__(self, worker_delay: float, outsourcing: Outsourcing | None) -> None:
        self.outsourcing = outsourcing
        self.processes: dict[str, Process] = {}
        self.wfids: dict[str, str] = {}
        """By their last words, which the mock keeps distinct."""
        self.storage = Storage()
        self._context = Context(self.storage, outsourcing, expressions.run, self._forget)
        self._worker_delay = worker_delay
        self._queue: deque[Callable[[], object]] = deque()
        self._one_has_ended = asyncio.Event()
        self._is_stopping = False

    def queue(self, message: Callable[[], object]) -> None:
        self._queue.append(message)
        asyncio.get_running_loop().call_later(self._worker_delay, lambda: self._queue.popleft()())

    def launch(self, tree: Tree, fields: Fields, variables: Fields) -> str:
        last = next(word for word in iter(_word, "") if word not in self.wfids)
        wfid = self.wfids[last] = f"{datetime.now(UTC):%Y%m%d-%H%M}-{_word()}-{last}"

        def begin() -> None:
            if not self._is_stopping:
                self.processes[wfid] = Process(self._context, wfid, trees.shared(tree), fields, variables)

        self.queue(begin)
        return wfid

    def proceed(self, process: Process, expression: Expression, workitem: Workitem) -> None:
        self.storage.remove_workitem(expression)
        fields = {key: value for key, value in workitem.fields.items() if key not in ("params", "dispatched_at")}
        self.queue(lambda: process.wake(expression, Reply(fields)))

    def cancel(self, wfid: str, *, kill: bool) -> None:
        def cancel() -> None:
            if process := self.processes.get(wfid):
                process.cancel(process.root, "dying" if kill else "cancelling")

        self.queue(cancel)

    async def stop(self) -> None:
        self._is_stopping = True
        for process in self.processes.values():
            process.remove()
        while self.processes:
            self._one_has_ended.clear()
            await self._one_has_ended.wait()

    def _forget(self, wfid: str) -> None:
        del self.processes[wfid], self.wfids[wfid.rpartition("-")[2]]  # no history is kept
        self._one_has_ended.set()


def _word() -> str:
    return "".join(_SYLLABLES[byte % len(_SYLLABLES)] for byte in secrets.token_bytes(4))
