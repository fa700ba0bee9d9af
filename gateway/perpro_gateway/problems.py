"""Every failure as an RFC 9457 problem. This is the one place where reasons become HTTP statuses."""

from http import HTTPStatus

import structlog
from aiohttp import web
from aiohttp.typedefs import Handler
from pydantic import BaseModel

from perpro import Denied, InputError, Reason, ServiceError
from perpro._service.database import DatabaseError

_DENIAL_STATUS = {Reason.BAD_CREDENTIALS: 401, Reason.UNAVAILABLE: 503}
_CHALLENGES = (
    'Basic realm="perpro", charset="UTF-8"',
    'DPoP algs="Ed25519 EdDSA ES256 ES384 ES512 RS256 RS512"',
    'Bearer realm="perpro"',
)
_HEADERS = {401: [("WWW-Authenticate", challenge) for challenge in _CHALLENGES], 503: [("Retry-After", "1")]}
_ROUTING = {
    404: ("not_found", "There is no such route. See /openapi.json."),
    405: ("method_not_allowed", "This route does not take that method. See the Allow header."),
    413: ("body_too_large", "The body is larger than this gateway accepts. Send less."),
}

_log = structlog.get_logger()


class Problem(BaseModel):
    """Why a request failed. Branch on `reason`; show `detail`."""

    type: str = "about:blank"
    title: str
    status: int
    reason: str
    detail: str
    decision_id: str | None = None
    approval_request: str | None = None


def not_found(what: str) -> ServiceError:
    """The same answer whether the thing does not exist or is someone else's."""
    return ServiceError(404, "not_found", f"There is no such {what}. Check the id.")


@web.middleware
async def as_problems(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        return await handler(request)
    except Denied as denial:
        return _problem(_DENIAL_STATUS.get(denial.reason, 403), denial.reason, denial.message, denial)
    except ServiceError as error:
        return _problem(error.status, error.reason, error.message)
    except InputError as error:
        return _problem(400, "bad_request", f"The request cannot be used: {error}.")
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


def _problem(status: int, reason: str, detail: str, denial: Denied | None = None) -> web.Response:
    problem = Problem(
        title=HTTPStatus(status).phrase,
        status=status,
        reason=reason,
        detail=detail,
        decision_id=denial and denial.decision_id,
        approval_request=denial and denial.approval_request,
    )
    body = problem.model_dump_json(exclude_none=True).encode()
    return web.Response(status=status, body=body, content_type="application/problem+json", headers=_HEADERS.get(status))
