"""Finding a process whose launch got no answer, among all that Ruote has."""

import re

from perpro._service.ids import time_of
from perpro_gateway.adapters.engine_http import EngineHttp
from perpro_gateway.adapters.ruote.kit import ALL, Document

# Each page starts from the newest again: skipping would miss a process whenever a newer one ends.
_PAGE_SIZES = (100, 1_000, 10_000, ALL)
_LONG_BEFORE = 3_600  # far more than a launch can take, or than the clocks of two gateways differ
_WFID_BY_MINUTE = re.compile(r"\d{8}-\d{4}-.*")
_REVISION = re.compile(r"perpro-([0-9a-f]{32})")


def revision_for(activation_id: str) -> str:
    return f"perpro-{activation_id}"


async def find(http: EngineHttp, activation_id: str) -> str | None:
    revision = revision_for(activation_id)
    for size in _PAGE_SIZES:
        newest = (await http.send("GET", "processes", query={"limit": size})).json()["processes"]
        if wfid := next((process["wfid"] for process in newest if process["definition_revision"] == revision), None):
            return str(wfid)
        # A page may be a little short and yet not the last: ruote-kit leaves out a process that ends while it reads.
        if len(newest) < size // 2 or _is_long_before(newest[-1], activation_id):
            break
    return None


def _is_long_before(process: Document, activation_id: str) -> bool:
    """If so, then so is the rest of the list, which is ordered by wfid."""
    other = _REVISION.fullmatch(str(process["definition_revision"]))
    if other is None or not _WFID_BY_MINUTE.fullmatch(process["wfid"]):
        return False
    return time_of(other[1]) < time_of(activation_id) - _LONG_BEFORE
