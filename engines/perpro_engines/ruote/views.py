"""The JSON that ruote-kit shows for each thing."""

from typing import Any

from perpro_engines.ruote.process import Expression, Failure, Process, Workitem

Json = dict[str, Any]


def link(path: str, rel: str) -> Json:
    return {"href": f"/_ruote{path}", "rel": f"http://ruote.rubyforge.org/rels.html{rel}" if rel[0] == "#" else rel}


def process_view(process: Process, *, detailed: bool) -> Json:
    wfid = process.wfid
    view = {
        "type": "process",
        "detailed": detailed,
        "wfid": wfid,
        "definition_name": process.name,
        "definition_revision": process.original_tree[1].get("revision"),
        "launched_time": process.launched_time,
        "last_active": process.last_active,
        "current_tree": process.current_tree,
        "tags": {tag: _fei_view(expression) for tag, expression in process.tags.items()},
        "root_expression_state": process.root.state,
        "expressions": len(process.expressions),
        "errors": len(process.failures),
        "workitems": len(process.expressions.keys() - {e.parent.fei for e in process.expressions.values() if e.parent}),
        "stored_workitems": len(process.workitems),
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
        "put_at": workitem.put_at,
        "links": [link(f"/workitems/{expression.fei}", "self"), link(f"/processes/{process.wfid}", "#process")],
    }


def error_view(expression: Expression, failure: Failure) -> Json:
    return {
        "fei": _fei_view(expression),
        "at": failure.at,
        "class": "RuntimeError",
        "message": f"#<RuntimeError: {failure.message}>",
        "trace": "",
        "tree": expression.tree,
        "msg": {"action": "apply", "fei": _fei_view(expression), "workitem": {"fields": expression.fields}},
        "links": [link(f"/errors/{expression.fei}", "self")],
    }


def schedule_view(expression: Expression, at: str) -> Json:
    return {
        "type": "schedules",
        "flavour": "at",
        "at": at,
        "wfid": expression.wfid,
        "owner": _fei_view(expression),
        "target": _fei_view(expression),
        "links": [link(f"/expressions/{expression.fei}", "#schedule_owner")],
    }


def _fei_view(expression: Expression) -> Json:
    return {"engine_id": "engine", "wfid": expression.wfid, "subid": expression.subid, "expid": expression.expid}
