"""WF-Interop's activation and progress interfaces, with tasks and signals."""

from aiohttp import web

from perpro import InputError, Signal, Task
from perpro_gateway.guard.access import Grant
from perpro_gateway.guard.routes import Guard
from perpro_gateway.handlers import activation_list
from perpro_gateway.http import bodies, hal
from perpro_gateway.http import operations as op
from perpro_gateway.http.written import Written, members_of
from perpro_gateway.store.records import Record

_MAX_KEY_LENGTH = 255


def add_routes(guard: Guard) -> None:
    guard.activation(op.GET, _get)  # the router tries these in turn, and this one is asked for most
    guard.workflow(op.START, _start)
    guard.workflow(op.LIST, activation_list.answer)
    guard.activation(op.ABORT, _abort)
    guard.activation(op.PAUSE, _pause)
    guard.activation(op.RESUME, _resume)
    guard.activation(op.TASKS, _tasks)
    guard.activation(op.COMPLETE, _complete)
    guard.activation(op.SIGNALS, _signals)
    guard.activation(op.SIGNAL, _signal)
    guard.activation(op.INSPECT, _inspect)


async def _start(grant: Grant[bodies.Start]) -> web.Response:
    body, key = grant.request.body, grant.request.idempotency_key
    if key is not None and not 0 < len(key) <= _MAX_KEY_LENGTH:
        raise InputError(f"an Idempotency-Key has 1 to {_MAX_KEY_LENGTH} characters")
    tokens = [voucher.token for voucher in body.vouchers]
    record = await grant.activations.start(
        body.variables, tokens, grant.authorisation.subject, key, grant.request.key_as_sent
    )
    return hal.reply(_activation(grant, record), 201, location=hal.link_to(op.GET, id=record.id).href)


async def _get(grant: Grant, record: Record) -> web.Response:
    return hal.reply(_activation(grant, record))


async def _abort(grant: Grant, record: Record) -> web.Response:
    return hal.reply(_activation(grant, await grant.activations.abort(record)))


async def _pause(grant: Grant, record: Record) -> web.Response:
    return _queued(grant, await grant.activations.pause(record), before=record)


async def _resume(grant: Grant, record: Record) -> web.Response:
    return _queued(grant, await grant.activations.resume(record), before=record)


async def _tasks(grant: Grant, record: Record) -> web.Response:
    paging = grant.request.paging()
    items = [
        (
            task.id,
            Task(
                id=task.id, name=task.name, links=grant.links([op.COMPLETE], record.state, id=record.id, task=task.id)
            ),
        )
        for task in sorted(await grant.activations.tasks(record), key=lambda task: task.id)
        if task.id > paging.after
    ]
    return paging.reply(op.TASKS, items)


async def _complete(grant: Grant[bodies.Completion], record: Record) -> web.Response:
    variables = grant.request.body.variables
    record = await grant.activations.complete(record, grant.request.parameters["task"], variables)
    return hal.reply(_activation(grant, record))


async def _signals(grant: Grant, record: Record) -> web.Response:
    paging = grant.request.paging()
    items = [
        (name, Signal(name=name, links=grant.links([op.SIGNAL], record.state, id=record.id, name=name)))
        for name in sorted(set(await grant.activations.signals(record)))
        if name > paging.after
    ]
    return paging.reply(op.SIGNALS, items)


async def _signal(grant: Grant[bodies.SignalValue], record: Record) -> web.Response:
    body, name = grant.request.body, grant.request.parameters["name"]
    record = await grant.activations.signal(record, name, body.value, unlisted=body.unlisted)
    return hal.reply(_activation(grant, record))


async def _inspect(grant: Grant, record: Record) -> web.Response:
    progress = record.progress
    steps = [{"name": step.name, "state": step.state} for step in progress.steps]
    members = members_of({"id": progress.id, "state": progress.state, "steps": steps, "variables": progress.variables})
    return hal.reply(grant.about(record.id, record.state, members, op.ON_PROGRESS, op.INSPECT))


def _queued(grant: Grant, record: Record, *, before: Record) -> web.Response:
    """202 if the engine has taken the order but not yet acted on it."""
    return hal.reply(_activation(grant, record), 202 if record.state is before.state else 200)


def _activation(grant: Grant, record: Record) -> Written:
    return grant.activation(record.id, record.state, record.started_at)
