"""A running Ruote process: how its expressions are applied, reply, fail, and are paused and cancelled."""

import asyncio
import sys
import time
from collections.abc import Callable, Coroutine
from typing import Any, NamedTuple

from perpro_engines.outsourcing import Outsourcing
from perpro_engines.ruote import trees
from perpro_engines.ruote.ruby import StepError
from perpro_engines.ruote.storage import Expression, Failure, Fields, Reply, Steps, Storage, Timer, timestamp
from perpro_engines.ruote.trees import Tree


class LateError(StepError):
    """Raised while an expression replies. Cancelling makes it reply, and so it can never be cancelled."""


class Context(NamedTuple):
    """What all the processes of an engine have in common."""

    storage: Storage
    outsourcing: Outsourcing | None
    run: "Callable[[Process, Expression], Steps]"
    forget: Callable[[str], None]


class Process:
    __slots__ = (
        "context",
        "current_tree",
        "last_active",
        "launched_time",
        "name",
        "original_tree",
        "root",
        "variables",
        "wfid",
    )

    def __init__(self, context: Context, wfid: str, tree: Tree, fields: Fields, variables: Fields) -> None:
        self.context = context
        self.wfid = wfid
        self.original_tree = self.current_tree = tree
        self.name = tree[1].get("name") or trees.text_attribute(tree) or ""
        self.variables = {**variables, self.name or "no-name": ["0", tree]}
        self.launched_time = self.last_active = time.time()
        self.root = self._spawn(tree, "0", None, fields)

    # What a client can ask for

    def pause(self, top: Expression) -> None:
        for expression in top.and_below():
            if expression.state is None:
                expression.state = "paused"

    def resume(self, top: Expression) -> None:
        for expression in top.and_below():
            if expression.state == "paused":
                held, expression.held, expression.state = expression.held, (), None
                for reply in held:
                    self.wake(expression, reply)

    def cancel(self, expression: Expression, state: str = "cancelling") -> None:
        if expression.is_over or (expression.state in ("cancelling", "dying") and state != "dying"):
            return
        if expression.is_stuck:
            expression.state = None
            return
        expression.state, expression.held = state, ()
        self._stop_waiting(expression)
        for child in expression.children:
            self.cancel(child, "dying" if state == "dying" else "cancelling")
        if expression.call is not None:
            expression.call.cancel()
        asyncio.get_running_loop().call_soon(self._wind_up, expression)

    def replay(self, expression: Expression) -> None:
        if expression.state in (None, "paused"):
            expression.is_stuck, expression.steps = False, None
            self.wake(expression, Reply(expression.fields))

    def remove(self) -> None:
        """ruote-kit has no route for this."""
        for expression in self.root.and_below():
            expression.is_stuck = False
        self.cancel(self.root, "dying")

    # What an expression can wait for

    def apply(self, parent: Expression, index: int, fields: Fields) -> None:
        parent.latest, expid = fields, f"{parent.expid}_{index}"
        if (tree := trees.spelled_out(parent.tree[2][index])) is not parent.tree[2][index]:
            self.current_tree = trees.with_node(self.current_tree, [int(i) for i in expid.split("_")[1:]], tree)
        self._spawn(tree, sys.intern(expid), parent, fields)

    def wake(self, expression: Expression, reply: Reply) -> None:
        asyncio.get_running_loop().call_soon(self._advance, expression, reply)

    def wake_after(self, expression: Expression, seconds: float, fields: Fields) -> None:
        self._schedule(expression, seconds, self.wake, Reply(fields))

    def time_out_after(self, expression: Expression, seconds: float) -> None:
        self._schedule(expression, seconds, self.cancel, "timing_out")

    def call(self, expression: Expression, work: Coroutine[Any, Any, Any]) -> asyncio.Task[Any]:
        def done(_: object) -> None:
            expression.call = None
            self._advance(expression, Reply(expression.latest))

        task = expression.call = asyncio.create_task(work)
        task.add_done_callback(done)
        return task

    # What every expression does

    def _spawn(self, tree: Tree, expid: str, parent: Expression | None, fields: Fields) -> Expression:
        expression = Expression(self.wfid, expid, parent, tree, fields, fields, trees.KINDS[tree[0]])
        if parent is not None:
            parent.children += (expression,)
        self.last_active = time.time()
        self.wake(expression, Reply(fields))
        return expression

    def _schedule(self, expression: Expression, seconds: float, action: Callable[..., None], argument: object) -> None:
        def fire() -> None:
            expression.timers = tuple(timer for timer in expression.timers if timer.handle is not handle)
            action(expression, argument)

        handle = asyncio.get_running_loop().call_later(seconds, fire)
        expression.timers += (Timer(handle, time.time() + seconds),)

    def _advance(self, expression: Expression, reply: Reply) -> None:
        if expression.is_over:
            return
        if expression.state == "paused":
            expression.held += (reply,)
        elif expression.state is not None:
            if expression.name != "concurrence":  # which keeps only what its finished branches gave
                expression.latest = reply.fields
            self._wind_up(expression)
        else:
            try:
                if expression.steps is None:
                    expression.steps = self.context.run(self, expression)
                    next(expression.steps)
                else:
                    expression.steps.send(reply)
            except StopIteration as end:
                self._reply(expression, end.value)
            except StepError as error:
                self._fail(expression, error)

    def _fail(self, expression: Expression, error: StepError) -> None:
        self._stop_waiting(expression)
        expression.is_stuck = isinstance(error, LateError)
        if catcher := _catcher_of(expression):
            self.cancel(catcher)
        else:
            self.context.storage.failures[expression] = Failure(str(error))

    def _wind_up(self, expression: Expression) -> None:
        """Of a cancelled expression. Whatever it still waits for comes back here."""
        if expression.is_over or expression.children or expression.call is not None:
            return
        handler = expression.tree[1].get("on_cancel")
        if handler and expression.state != "dying" and not expression.has_run_handler:
            expression.has_run_handler = True
            self._spawn(trees.spelled_out([str(handler), {}, []]), expression.expid, expression, expression.fields)
        elif expression.state == "timing_out":
            self._reply(expression, {**expression.latest, "__timed_out__": [expression.fei, timestamp(time.time())]})
        else:
            self._reply(expression, expression.latest)

    def _stop_waiting(self, expression: Expression) -> None:
        self.context.storage.remove_workitem(expression)
        for timer in expression.timers:
            timer.handle.cancel()
        expression.timers = ()

    def _reply(self, expression: Expression, fields: Fields) -> None:
        expression.is_over, expression.steps = True, None
        self._stop_waiting(expression)
        self.context.storage.failures.pop(expression, None)
        if (tag := expression.tag) is not None:
            self.variables.pop(tag, None)
            fields = {**fields, "__tags__": [t for t in fields.get("__tags__", ()) if t != tag], "__left_tag__": tag}
        if (parent := expression.parent) is not None:
            asyncio.get_running_loop().call_soon(self._return, parent, expression, fields)
        elif self.context.outsourcing is None:
            self.context.forget(self.wfid)
        else:
            release = self.call(expression, self.context.outsourcing.release(self.wfid))
            release.add_done_callback(lambda _: self.context.forget(self.wfid))

    def _return(self, parent: Expression, child: Expression, fields: Fields) -> None:
        """A parent loses its child and gets the fields in one step, so a cancel cannot come between the two."""
        parent.children = tuple(other for other in parent.children if other is not child)
        self._advance(parent, Reply(fields, int(child.expid.rpartition("_")[2])))


def _catcher_of(expression: Expression | None) -> Expression | None:
    """Of all the values of `on_error`, the mock knows those that give up the expression and go on."""
    while expression is not None and expression.tree[1].get("on_error") not in ("undo", "pass"):
        expression = expression.parent
    return expression
