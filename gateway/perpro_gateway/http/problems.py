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
    except Denied as denial:
        return _answer(Problem.of_denial(denial))
    except ServiceError as error:
        return _problem(error.status, error.reason, error.message)
    except InputError as error:
        return _problem(
            400, "bad_request", f"The request cannot be used: {error}{'' if str(error).endswith('?') else '.'}"
        )
    except web.HTTPError as error:
        response = _problem(error.status, *_ROUTING.get(error.status, ("bad_request", error.reason)))
        if "Allow" in error.headers:
            response.headers["Allow"] = error.headers["Allow"]
        return response
    except DatabaseError as error:
        _log.error("the database failed", exc_info=error)
        return _problem(503, Reason.UNAVAILABLE, "The gateway's database is out of reach. Try again shortly.")
    except Exception as error:
        _log.error("a request failed", exc_info=error)
        return _problem(500, "internal_error", "The gateway failed. Tell its operator.")


def _problem(status: int, reason: str, detail: str) -> web.Response:
    return _answer(Problem.of(status, reason, detail))


def _answer(problem: Problem) -> web.Response:
    return web.Response(status=problem.status, body=problem.body.encode(), headers=problem.headers)
