"""How a server's process is set up for speed."""

import gc
from collections.abc import Coroutine
from typing import Any, TypeVar

import uvloop

_T = TypeVar("_T")


def run_loop(work: Coroutine[Any, Any, _T]) -> _T:
    gc.set_threshold(100_000)  # starting up makes many objects and little garbage
    return uvloop.run(work)


def settle() -> None:
    """Call it once started. What is loaded by then may be a million objects, and no collection need walk them."""
    gc.freeze()
    gc.set_threshold(10_000)
