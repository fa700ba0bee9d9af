"""Who the caller is."""

import structlog
from aiohttp import web
from google.protobuf.json_format import MessageToDict

from perpro._clients.resources import Enrolment
from perpro_gateway.guard.access import RelayedRequest
from perpro_gateway.guard.routes import Guard
from perpro_gateway.http import operations as op

_log = structlog.get_logger()


def add_routes(guard: Guard) -> None:
    guard.relay(op.ME, _me)


async def _me(relay: RelayedRequest) -> web.Response:
    paging, only = relay.request.paging(), relay.request.query.get("engine")
    answers = await relay.sidecars.ask_each(only, lambda sidecar: sidecar.enrolment(relay.credentials))
    for engine in [engine for engine, answer in answers.items() if answer.engine != engine]:
        _log.warning("left out an enrolment that names another engine", sidecar=engine)
        del answers[engine]
    items = [
        (engine, Enrolment.model_validate(MessageToDict(answers[engine], always_print_fields_with_no_presence=True)))
        for engine in sorted(answers)
        if engine > paging.after
    ]
    return paging.reply(op.ME, items)
