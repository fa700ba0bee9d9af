"""What ruote-kit can tell about many processes at once.

It keeps no log of changes. But every completed process waits at one participant until the gateway has its result, and
every failure is among the errors. No query of many shows a pause, or a cancel that is under way.
"""

import hashlib
import json
import re
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from typing import Any

from yarl import URL

from perpro_gateway.adapters.contract import Glance, Instance, News
from perpro_gateway.adapters.engine_http import Answer, EngineError, EngineHttp, reading_answers
from perpro_gateway.adapters.ruote.kit import ALL, Document
from perpro_gateway.adapters.ruote.trees import RESULT_PARTICIPANT

_CURSOR = re.compile(r"ruote-1 (?P<errors>\d{1,12}) (?P<latest>.*)")
_MOST_ERRORS = 500  # each comes with its trace, its tree and its fields
_WFIDS_IN_A_QUERY = 100  # about 4 KB, where many servers and proxies take 8
_PLAIN = re.compile(r"[A-Za-z0-9_-]+")
_TOO_LONG = (400, 414, 431)


async def news(http: EngineHttp, cursor: str) -> News:
    """Names a completed process until it is released, so no completion depends on the cursor or on a clock."""
    answer = await http.send("GET", "workitems", query={"participant_name": RESULT_PARTICIPANT})
    refs = {workitem["wfid"] for workitem in _ids_in(answer)["workitems"]}
    known = _CURSOR.fullmatch(cursor)
    count, latest = (int(known["errors"]), known["latest"]) if known else (0, "")
    # Errors that cannot be read must not hold up results. They are asked for again when their number next changes.
    with suppress(EngineError), reading_answers():
        before, count = count, _count(_ids_in(await http.send("GET", "errors", query={"limit": 1})))
        if count != before and 0 < count <= _MOST_ERRORS:
            errors = _ids_in(await http.send("GET", "errors", query={"limit": ALL}))["errors"]
            refs |= {error["fei"]["wfid"] for error in errors if error["put_at"] > latest}
            # Even if it is earlier than before: the engine's clock may have been set back.
            latest = max((error["put_at"] for error in errors), default="")
    return News(refs, f"ruote-1 {count} {latest}")


def _ids_in(answer: Answer) -> Any:
    """The body, with numbers left as text. A field that `Answer.json` refuses must spoil no other process's news."""
    answer.expect(200)
    return json.loads(answer.text, parse_int=str, parse_float=str)


def _count(page: Document) -> int:
    """ruote-kit gives no total, but with one item to a page, it has the last page skip them all."""
    last = next(link["href"] for link in page["links"] if link["rel"] == "last")
    return int(URL(last).query["skip"])


async def glance(http: EngineHttp, instances: Sequence[Instance]) -> Mapping[str, Glance] | None:
    """No states, since any process may have been paused. A mark says which workitems and timers a process waits for."""
    wfids = [instance.ref for instance in instances]
    waits: defaultdict[str, list[str]] = defaultdict(list)
    for first in range(0, len(wfids), _WFIDS_IN_A_QUERY):
        some = json.dumps(wfids[first : first + _WFIDS_IN_A_QUERY], separators=(",", ":"))
        answer = await http.send("GET", "workitems", query={"wfid": some})
        if answer.status in _TOO_LONG:
            return None
        for workitem in _ids_in(answer)["workitems"]:
            waits[workitem["wfid"]].append(workitem["fei"])
    for timer in await _timers(http, [wfid for wfid in wfids if wfid not in waits]):
        waits[timer["wfid"]].append(f"{timer['owner']['expid']}!{timer['owner']['subid']}")
    return {instance.id: Glance(None, _mark(waits[instance.ref])) for instance in instances}


async def _timers(http: EngineHttp, wfids: Sequence[str]) -> list[Any]:
    """Ruote reads the wfid of this route as a pattern. Whole wfids would make the path too long, so their ends do."""
    if not (ends := "|".join(filter(_PLAIN.fullmatch, (wfid[-8:] for wfid in wfids)))):
        return []
    answer = await http.send("GET", "schedules", f"[^!]*({ends})")
    timers = [] if answer.status in _TOO_LONG else _ids_in(answer)["schedules"]
    return [timer for timer in timers if timer["wfid"] in wfids]


def _mark(waits: Collection[str]) -> str:
    """An expression's id is new each time that it is applied, so the next turn of a loop has another mark."""
    return hashlib.blake2b(" ".join(sorted(waits)).encode(), digest_size=8).hexdigest() if waits else ""
