"""What Ruote keeps of running processes. A benchmark starts 100,000, so all of it is small and none of it polls."""

import asyncio
import secrets
import time
from collections.abc import Generator, Iterator
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any, NamedTuple

from perpro_engines.ruote.trees import Tree

Fields = dict[str, Any]


def timestamp(at: float) -> str:
    return datetime.fromtimestamp(at, UTC).strftime("%Y-%m-%d %H:%M:%S.%f UTC")


class Reply(NamedTuple):
    """What an expression has waited for: a child's fields, a participant's, or its own after a time."""

    fields: Fields
    child: int = 0


Steps = Generator[None, Reply, Fields]
"""An expression at work. It yields whenever it has to wait, and returns the fields for its parent."""


@dataclass(eq=False, slots=True)
class Workitem:
    participant: str
    fields: Fields
    put_at: float = field(default_factory=time.time)
    revision: int = 0


@dataclass(eq=False, slots=True)
class Failure:
    message: str
    at: float = field(default_factory=time.time)


class Timer(NamedTuple):
    handle: asyncio.TimerHandle
    at: float


@dataclass(eq=False, slots=True)
class Expression:
    wfid: str
    expid: str
    parent: "Expression | None"
    tree: Tree
    fields: Fields
    """As they were on entry. Expressions share them, so nothing changes them in place."""
    latest: Fields
    """What its last child was given or gave back. A cancelled expression replies with these."""
    name: str
    state: str | None = None
    steps: Steps | None = None
    children: "tuple[Expression, ...]" = ()
    workitem: Workitem | None = None
    timers: tuple[Timer, ...] = ()
    call: asyncio.Task[Any] | None = None
    held: tuple[Reply, ...] = ()
    """What came while it was paused."""
    tag: str | None = None
    command: tuple[str, Fields] | None = None
    """For a cursor: the `break` or `rewind` for which its child is being cancelled."""
    has_raised: bool = False
    has_run_handler: bool = False
    is_stuck: bool = False
    is_over: bool = False
    _subid: str = ""

    @property
    def subid(self) -> str:
        if not self._subid:  # most are never shown
            self._subid = secrets.token_hex(16)
        return self._subid

    @property
    def fei(self) -> str:
        return f"{self.expid}!{self.subid}!{self.wfid}"

    def and_below(self) -> "Iterator[Expression]":
        yield self
        for child in self.children:
            yield from child.and_below()


class Storage:
    """What is asked for across processes. Stock Ruote has no such indexes, and searches everything."""

    def __init__(self) -> None:
        self.worklists: dict[str, dict[Expression, Workitem]] = {}
        self.failures: dict[Expression, Failure] = {}

    def put_workitem(self, expression: Expression, workitem: Workitem) -> None:
        expression.workitem = self.worklists.setdefault(workitem.participant, {})[expression] = workitem

    def remove_workitem(self, expression: Expression) -> None:
        if (workitem := expression.workitem) is None:
            return
        expression.workitem, worklist = None, self.worklists[workitem.participant]
        del worklist[expression]
        if not worklist:
            del self.worklists[workitem.participant]
