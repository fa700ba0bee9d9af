"""Instances as KIE Server lists them. A ref is CONTAINER/NUMBER."""

from perpro import State
from perpro_gateway.adapters.contract import Instance, Variables

_STATES = {0: State.PENDING, 1: State.ACTIVE, 2: State.COMPLETED, 3: State.ABORTED, 4: State.PAUSED}


def ref_of(row: Variables) -> str:
    return f"{row['container-id']}/{row['process-instance-id']}"


def state_of(row: Variables) -> State:
    return _STATES[row["process-instance-state"]]


def container_of(instance: Instance) -> str:
    return instance.ref.rpartition("/")[0]


def number_of(instance: Instance) -> int:
    return int(instance.ref.rpartition("/")[2])
