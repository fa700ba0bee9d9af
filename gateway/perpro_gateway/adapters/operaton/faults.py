"""What Operaton says when it has undone a request, and what the caller is told then."""

from contextlib import suppress

from perpro import ServiceError, State
from perpro_gateway.adapters.contract import rolled_back
from perpro_gateway.adapters.engine_http import Answer, EngineError

CLASH = "ENGINE-03005"  # optimistic locking: another transaction changed the instance first
_SUSPENDED = "ENGINE-03043"


def fault_in(answer: Answer, status: int) -> str | None:
    """The message, if the engine itself answered with this status. Its transaction is then over."""
    with suppress(EngineError, ValueError):
        match answer.json(status):
            case {"type": str(), "message": str() | None as message}:
                return message or ""
    return None


def undone(answer: Answer, when: str, state: State | None = None) -> ServiceError:
    """`state` is the activation's, if there is one yet."""
    if _SUSPENDED not in answer.text:
        return clashed() if CLASH in answer.text else rolled_back(when)
    message = "A process that this request needs is suspended in the engine. Ask its operator to activate it."
    if state is None:
        return EngineError(502, "engine_error", message, had_no_effect=True)
    error = ServiceError(409, "wrong_state", message)
    error.state = state.value
    return error


def clashed() -> EngineError:
    message = "The process was changing at the same moment, so the engine undid this request. Send it again."
    return EngineError(502, "engine_error", message, had_no_effect=True)
