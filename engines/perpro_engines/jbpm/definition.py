"""A BPMN 2.0 file in jBPM's dialect, made ready for SpiffWorkflow.

Spiff moves the tokens. Data stays with us: jBPM has one set of variables for a whole process, mapped
in and out of each task, while Spiff copies data from task to task.
"""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from lxml import etree
from SpiffWorkflow.bpmn.parser import BpmnParser
from SpiffWorkflow.bpmn.parser.ValidationException import ValidationException

from perpro_engines.jbpm.scripts import ProcessError

_BPMN = "{http://www.omg.org/spec/BPMN/20100524/MODEL}"
_DROOLS = "{http://www.jboss.org/drools}"
_NODE_TYPES = {
    "startEvent": "StartNode",
    "endEvent": "EndNode",
    "userTask": "HumanTaskNode",
    "task": "WorkItemNode",
    "serviceTask": "WorkItemNode",
    "scriptTask": "ActionNode",
    "intermediateThrowEvent": "ActionNode",
    "intermediateCatchEvent": "EventNode",
    "boundaryEvent": "BoundaryEventNode",
    "subProcess": "CompositeContextNode",
    "exclusiveGateway": "Split",
    "inclusiveGateway": "Split",
    "parallelGateway": "Split",
    "eventBasedGateway": "Split",
}
_DATA_TAGS = ("ioSpecification", "dataInputAssociation", "dataOutputAssociation", "dataOutput", "outputSet")
_TIMER_TAGS = ("timeDuration", "timeDate", "timeCycle")
TIMER_MARK = "timer:"


@dataclass(frozen=True)
class Node:
    id: int
    unique_id: str
    name: str
    type: str
    work_name: str
    signal: str | None
    owners: list[str]
    inputs: dict[str, str] = field(default_factory=dict)
    """Parameter name to variable name."""
    constants: dict[str, str] = field(default_factory=dict)
    outputs: dict[str, str] = field(default_factory=dict)
    """Result name to variable name."""
    output_types: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Definition:
    id: str
    name: str
    version: str
    package: str
    variables: dict[str, str]
    nodes: dict[str, Node]
    spec: Any
    subprocess_specs: Any


def read_definitions(path: Path) -> list[Definition]:
    try:
        root = etree.fromstring(path.read_bytes(), etree.XMLParser(resolve_entities=False))
        outlines = [
            (process, _variables(root, process), _nodes(root, process)) for process in root.iter(f"{_BPMN}process")
        ]
        _adapt_for_spiff(root)
        parser = BpmnParser()
        parser.add_bpmn_xml(root, path.name)
        return [
            Definition(
                id=process.get("id"),
                name=process.get("name", ""),
                version=process.get(f"{_DROOLS}version", "1.0"),
                package=process.get(f"{_DROOLS}packageName", "org.jbpm"),
                variables=variables,
                nodes=nodes,
                spec=parser.get_spec(process.get("id")),
                subprocess_specs=parser.get_subprocess_specs(process.get("id")),
            )
            for process, variables, nodes in outlines
        ]
    except (OSError, KeyError, etree.XMLSyntaxError, ValidationException) as error:
        raise ProcessError(f"{path.name}: {error}") from None


def _variables(root: Any, process: Any) -> dict[str, str]:
    types = {item.get("id"): item.get("structureRef") for item in root.iter(f"{_BPMN}itemDefinition")}
    return {p.get("id"): types.get(p.get("itemSubjectRef"), "Object") for p in process.iter(f"{_BPMN}property")}


def _nodes(root: Any, process: Any) -> dict[str, Node]:
    signals = {signal.get("id"): signal.get("name") for signal in root.iter(f"{_BPMN}signal")}
    elements = process.iter(*(_BPMN + tag for tag in _NODE_TYPES))
    return {element.get("id"): _node(number, element, signals) for number, element in enumerate(elements, 1)}


def _node(number: int, element: Any, signals: dict[str, str]) -> Node:
    kind = _NODE_TYPES[etree.QName(element).localname]
    if kind == "Split" and element.get("gatewayDirection") == "Converging":
        kind = "Join"
    if kind == "EventNode" and element.find(f"{_BPMN}timerEventDefinition") is not None:
        kind = "TimerNode"
    signal = element.find(f"{_BPMN}signalEventDefinition")
    node = Node(
        id=number,
        unique_id=element.get("id"),
        name=element.get("name", ""),
        type=kind,
        work_name="Human Task" if kind == "HumanTaskNode" else element.get(f"{_DROOLS}taskName", "Service Task"),
        signal=None if signal is None else signals[signal.get("signalRef")],
        owners=[owner.text for owner in element.iterfind(f"{_BPMN}potentialOwner//{_BPMN}formalExpression")],
    )
    names = {port.get("id"): port.get("name") for port in element.iter(f"{_BPMN}dataInput", f"{_BPMN}dataOutput")}
    for association in element.findall(f"{_BPMN}dataInputAssociation"):
        parameter = names[association.findtext(f"{_BPMN}targetRef")]
        if variable := association.findtext(f"{_BPMN}sourceRef"):
            node.inputs[parameter] = variable
        else:
            node.constants[parameter] = association.findtext(f"{_BPMN}assignment/{_BPMN}from", "")
    for association in element.findall(f"{_BPMN}dataOutputAssociation"):
        node.outputs[names[association.findtext(f"{_BPMN}sourceRef")]] = association.findtext(f"{_BPMN}targetRef")
    for port in element.iterfind(f"{_BPMN}ioSpecification/{_BPMN}dataOutput"):
        node.output_types[port.get("name")] = port.get(f"{_DROOLS}dtype", "java.lang.String")
    return node


def _adapt_for_spiff(root: Any) -> None:
    etree.strip_elements(root, *(_BPMN + tag for tag in _DATA_TAGS))
    for task in root.iter(f"{_BPMN}serviceTask"):
        task.tag = f"{_BPMN}task"  # which Spiff leaves waiting, as jBPM does a work item
    for timer in root.iter(*(_BPMN + tag for tag in _TIMER_TAGS)):
        timer.text = TIMER_MARK + (timer.text or "").strip()  # jBPM's timers are text, Spiff's are expressions
