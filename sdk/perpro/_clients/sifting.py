"""Leaving out of a list what cannot be read, and what one engine's sidecar says about another engine."""

import logging
import re
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

from perpro._clients.resources import InboxItem, Revocation
from perpro._core.errors import InputError, ServiceError, quote

Listed = TypeVar("Listed", InboxItem, Revocation)

_ID = re.compile(r"[\w-]{1,128}", re.ASCII)  # it goes into paths, and into a line of an event stream
_CONTENTS = {
    "voucher": "voucher",
    "renewal_request": "request",
    "approval_request": "approval_request",
    "approval": "approval",
}

_log = logging.getLogger("perpro")


def sifted(entries: Iterable[Any], read: Callable[[Any], Listed | None], engine: str | None) -> list[Listed]:
    """The entries that are sound, and of `engine` if that is given. One line is logged for all the others."""
    kept: list[Listed] = []
    faults: list[str] = []
    for entry in entries:
        try:
            item = read(entry)
        except (ValueError, ServiceError):
            faults.append("it cannot be read")
            continue
        try:
            if item is not None:
                check_item(item, engine)
                kept.append(item)
        except InputError as error:
            faults.append(str(error))
    if faults:
        source = "a list" if engine is None else f"a list from the engine {quote(engine)}"
        _log.warning("left out %d item(s) of %s, the first because %s", len(faults), source, faults[0])
    return kept


def check_item(item: InboxItem | Revocation, engine: str | None = None) -> None:
    if not _ID.fullmatch(item.id):
        raise InputError("its id is not one that a sidecar gives")
    if engine not in (None, item.engine):
        raise InputError(f"it is of the engine {quote(item.engine)}")
    if isinstance(item, Revocation):
        return
    if any((getattr(item, member) is not None) != (kind == item.kind) for kind, member in _CONTENTS.items()):
        raise InputError(f"what it holds does not fit its kind, {item.kind}")
    vouchers = (item.voucher, item.request.parent if item.request else None)
    for part in (item.request, item.approval_request, *(voucher.unverified for voucher in vouchers if voucher)):
        if part is not None and part.engine != item.engine:
            raise InputError(f"it is from the engine {quote(item.engine)} and speaks of {quote(part.engine)}")
