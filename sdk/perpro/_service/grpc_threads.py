"""How Linux schedules the threads that gRPC starts in a service's process."""

import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress


@contextmanager
def patient_threads() -> Iterator[None]:
    """Threads that start in the block, and those that they start, never interrupt a running thread when they wake.

    Make the process's first gRPC server or channel in it. gRPC wakes a thread for each step of each call, and where
    no core is free, that thread would otherwise push the event loop aside each time.
    """
    with ExitStack() as stack:
        if sys.platform == "linux":
            with suppress(OSError):  # a sandbox may refuse
                if os.sched_getscheduler(0) == os.SCHED_OTHER:  # any other is the operator's choice
                    os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
                    stack.callback(os.sched_setscheduler, 0, os.SCHED_OTHER, os.sched_param(0))
        yield
