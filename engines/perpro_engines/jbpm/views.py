"""The JSON that a KIE Server shows for each thing. Null fields are written out."""

from typing import Any

from perpro_engines.jbpm.definition import Definition, Node
from perpro_engines.jbpm.engine import Container
from perpro_engines.jbpm.instance import Instance, Visit

Json = dict[str, Any]

OPEN_TASKS = ("Ready", "Reserved", "InProgress")


def _date(milliseconds: int) -> Json:
    return {"java.util.Date": milliseconds}


def container_view(container: Container) -> Json:
    return {
        "container-id": container.id,
        "release-id": container.release,
        "resolved-release-id": None if container.status == "FAILED" else container.release,
        "status": container.status,
        "scanner": {"status": "DISPOSED", "poll-interval": None},
        "config-items": [],
        "messages": [],
        "container-alias": container.alias,
    }


def definition_view(container: Container, definition: Definition, *, detailed: bool = False) -> Json:
    nodes = definition.nodes.values()
    details = {
        "processVariables": definition.variables,
        "associatedEntities": {node.name: node.owners for node in nodes if node.type == "HumanTaskNode"},
        "serviceTasks": {node.name: node.work_name for node in nodes if node.type == "WorkItemNode"},
        "reusableSubProcesses": [],
        "nodes": [{"id": node.id, "name": node.name, "unique-id": node.unique_id, "type": node.type} for node in nodes],
        "timers": [{"node-id": node.id, "node-name": node.name} for node in nodes if node.type == "TimerNode"],
    }
    return {
        "process-id": definition.id,
        "process-name": definition.name,
        "process-version": definition.version,
        "package": definition.package,
        "container-id": container.id,
        "dynamic": False,
        **(details if detailed else dict.fromkeys(details)),
    }


def task_definition_view(node: Node) -> Json:
    return {
        "task-id": str(node.id),
        "task-name": node.name,
        "associatedEntities": node.owners,
        "taskOutputMappings": node.output_types,
    }


def instance_view(instance: Instance, *, variables: Json | None = None, with_tasks: bool = False) -> Json:
    tasks = [task_view(instance, visit) for visit in instance.active_visits() if visit.task_id and with_tasks]
    return {
        "process-instance-id": instance.id,
        "process-id": instance.definition.id,
        "process-name": instance.definition.name,
        "process-version": instance.definition.version,
        "process-instance-state": instance.state,
        "container-id": instance.container_id,
        "initiator": instance.initiator,
        "start-date": _date(instance.started),
        "process-instance-desc": instance.definition.name,
        "correlation-key": instance.correlation_key,
        "parent-instance-id": -1,
        "sla-compliance": 0,
        "sla-due-date": None,
        "active-user-tasks": {"task-summary": tasks} if tasks else None,
        "process-instance-variables": variables,
    }


def found_instance_view(instance: Instance, *, with_variables: bool) -> Json:
    """As a search shows it."""
    view = instance_view(instance, variables=logged_texts(instance) if with_variables else {})
    unread = dict.fromkeys(("process-instance-desc", "parent-instance-id", "last-modification-date"))
    return {k: v for k, v in view.items() if not k.startswith("sla-")} | unread | {"start-date": instance.started}


def found_task_view(instance: Instance, visit: Visit, *, with_variables: bool) -> Json:
    return {
        "id": visit.task_id,
        "name": visit.node.name,
        "description": "",
        "actual-owner": None if visit.task_status == "Ready" else instance.initiator,
        "correlation-key": instance.correlation_key,
        "potential-owners": visit.node.owners,
        "process-definition-id": instance.definition.id,
        "process-instance-id": instance.id,
        "task-instance-input-variables": None,
        "process-variables": logged_texts(instance) if with_variables else {},
        "status": visit.task_status,
    }


def logged_texts(instance: Instance) -> dict[str, str]:
    return {name: logged.value for name, logged in instance.variable_log.items()}


def variable_views(instance: Instance) -> list[Json]:
    return [
        {
            "name": name,
            "old-value": logged.old_value,
            "value": logged.value,
            "process-instance-id": instance.id,
            "modification-date": _date(logged.at),
        }
        for name, logged in instance.variable_log.items()
    ]


def node_view(instance: Instance, visit: Visit, *, completed: bool) -> Json:
    return {
        "node-instance-id": visit.id,
        "node-name": visit.node.name,
        "process-instance-id": instance.id,
        "work-item-id": visit.work_item_id,
        "container-id": instance.container_id,
        "start-date": _date(visit.left if completed and visit.left else visit.entered),
        "node-id": visit.node.unique_id,
        "node-type": visit.node.type,
        "node-connection": None,
        "node-completed": completed,
        "reference-id": None,
        "sla-compliance": 0,
        "sla-due-date": None,
    }


def work_item_view(instance: Instance, visit: Visit) -> Json:
    return {
        "work-item-id": visit.work_item_id,
        "work-item-name": visit.node.work_name,
        "work-item-state": 0,
        "work-item-params": visit.parameters,
        "process-instance-id": instance.id,
        "container-id": instance.container_id,
        "node-instance-id": visit.id,
        "node-id": visit.node.id,
    }


def task_view(instance: Instance, visit: Visit) -> Json:
    return {
        "task-id": visit.task_id,
        "task-name": visit.node.name,
        "task-subject": "",
        "task-description": "",
        "task-status": visit.task_status,
        "task-priority": 0,
        "task-actual-owner": None if visit.task_status == "Ready" else instance.initiator,
        "task-created-on": _date(visit.entered),
        "task-proc-inst-id": instance.id,
        "task-proc-def-id": instance.definition.id,
        "task-container-id": instance.container_id,
        "task-parent-id": -1,
    }
