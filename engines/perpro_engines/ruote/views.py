"""The JSON that ruote-kit shows for each thing."""

from typing import Any

from perpro_engines.ruote.process import Process
from perpro_engines.ruote.storage import Expression, Failure, Timer, Workitem, timestamp

Json = dict[str, Any]


def link(path: str, rel: str) -> Json:
    return {"href": f"/_ruote{path}", "rel": f"http://ruote.rubyforge.org/rels.html{rel}" if rel[0] == "#" else rel}


def process_view(process: Process, *, detailed: bool) -> Json:
    wfid, live = process.wfid, list(process.root.and_below())
    view = {
        "type": "process",
        "detailed": detailed,
        "wfid": wfid,
        "definition_name": process.name,
        "definition_revision": process.original_tree[1].get("revision"),
        "launched_time": timestamp(process.launched_time),
        "last_active": timestamp(process.last_active),
        "current_tree": process.current_tree,
        "tags": {expression.tag: _fei_view(expression) for expression in live if expression.tag},
        "root_expression_state": process.root.state,
        "expressions": len(live),
        "errors": sum(expression in process.context.storage.failures for expression in live),
        "workitems": sum(expression.name == "participant" for expression in live),
        "stored_workitems": sum(expression.workitem is not None for expression in live),
        "links": [
            link(f"/processes/{wfid}", "self"),
            *(
                link(f"/{part}/{wfid}", f"#process_{part}")
                for part in ("expressions", "workitems", "errors", "schedules")
            ),
        ],
    }
    return {**view, "original_tree": process.original_tree, "variables": process.variables} if detailed else view


def expression_view(process: Process, expression: Expression, *, detailed: bool) -> Json:
    view = {
        "fei": expression.fei,
        "parent": expression.parent.fei if expression.parent else None,
        "name": expression.tree[0] if expression.parent else "sequence",
        "class": f"Ruote::Exp::{expression.name.title()}Expression",
        "state": expression.state,
        "links": [link(f"/expressions/{expression.fei}", "self"), link(f"/processes/{process.wfid}", "#process")],
    }
    if not detailed:
        return view
    return {
        **view,
        "variables": None if expression.parent else process.variables,
        "applied_workitem": expression.fields,
        "tree": expression.tree,
        "original_tree": expression.tree,
        "timeout_schedule_id": None,
    }


def workitem_view(process: Process, expression: Expression, workitem: Workitem) -> Json:
    return {
        "id": expression.fei,
        "fei": expression.fei,
        "wfid": process.wfid,
        "wf_name": process.name or None,
        "wf_revision": process.original_tree[1].get("revision"),
        "type": "workitem",
        "participant_name": workitem.participant,
        "fields": workitem.fields,
        "put_at": timestamp(workitem.put_at),
        "links": [link(f"/workitems/{expression.fei}", "self"), link(f"/processes/{process.wfid}", "#process")],
    }


def error_view(expression: Expression, failure: Failure) -> Json:
    return {
        "fei": _fei_view(expression),
        "at": timestamp(failure.at),
        "put_at": timestamp(failure.at),
        "class": "RuntimeError",
        "message": f"#<RuntimeError: {failure.message}>",
        "trace": "",
        "tree": expression.tree,
        "msg": {"action": "apply", "fei": _fei_view(expression), "workitem": {"fields": expression.fields}},
        "links": [link(f"/errors/{expression.fei}", "self")],
    }


def schedule_view(expression: Expression, timer: Timer) -> Json:
    return {
        "flavour": "at",
        "at": timestamp(timer.at),
        "wfid": expression.wfid,
        "owner": _fei_view(expression),
        "target": _fei_view(expression),
        "links": [link(f"/expressions/{expression.fei}", "#schedule_owner")],
    }


def _fei_view(expression: Expression) -> Json:
    return {"engine_id": "engine", "wfid": expression.wfid, "subid": expression.subid, "expid": expression.expid}
