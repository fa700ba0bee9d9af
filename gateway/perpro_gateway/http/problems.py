"""Answering every failure with a problem."""

import structlog
from aiohttp import web
from aiohttp.typedefs import Handler

from perpro import Denied, InputError, Reason, ServiceError, State
from perpro._service.database import DatabaseError
from perpro._service.problems import Problem

_ROUTING = {
    404: ("not_found", "There is no such route. See /openapi.json."),
    405: ("method_not_allowed", "This route does not take that method. See the Allow header."),
}

_log = structlog.get_logger()


def not_found(what: str) -> ServiceError:
    """The same answer whether the thing does not exist or is someone else's."""
    return ServiceError(404, "not_found", f"There is no such {what}. Check the id.")


def wrong_state(state: State) -> ServiceError:
    message = f"The activation is {state}, which does not allow this. Its links show what does."
    return ServiceError(409, "wrong_state", message)


@web.middleware
async def as_problems(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        return await handler(request)
    except Exception as error:
        response = answer_with(problem_of(error))
        if isinstance(error, web.HTTPError) and "Allow" in error.headers:
            response.headers["Allow"] = error.headers["Allow"]
        return response


def problem_of(error: Exception) -> Problem:
    """What the caller is told. What is the gateway's own fault is logged."""
    match error:
        case Denied():
            return Problem.of_denial(error)
        case ServiceError():
            return Problem.of(error.status, error.reason, error.message)
        case InputError():
            ending = "" if str(error).endswith("?") else "."
            return Problem.of(400, "bad_request", f"The request cannot be used: {error}{ending}")
        case web.HTTPError():
            return Problem.of(error.status, *_ROUTING.get(error.status, ("bad_request", error.reason)))
        case DatabaseError():
            _log.error("the database failed", exc_info=error)
            return Problem.of(503, Reason.UNAVAILABLE, "The gateway's database is out of reach. Try again shortly.")
    _log.error("a request failed", exc_info=error)
    return Problem.of(500, "internal_error", "The gateway failed. Tell its operator.")


def answer_with(problem: Problem) -> web.Response:
    return web.Response(status=problem.status, body=problem.body.encode(), headers=problem.headers)
