"""BPMN for the handler's tests, and the steps that it uses."""

TYPES = {
    "job": "String",
    "state": "String",
    "note": "String",
    "fail": "String",
    "bills": "Integer",
    "rate": "java.math.BigDecimal",
    "lines": "java.util.List",
    "gateway": "String",
    "engine": "String",
}
RECEIVED = ["note", "bills", "rate", "lines"]
_BILLING = {"engine": "ruote", "workflow": "billing", "activation": "job"}
STEPS = {
    "Start": {"action": "start", **_BILLING, "send": ["bills", "note"], "hand_over": ["courier"]},
    "Delegate": {"action": "start", **_BILLING, "hand_over": ["courier"], "hand_to": "ruote-engine"},
    "Inspect": {"action": "inspect", **_BILLING, "receive": RECEIVED},
}

_DEFINITIONS = """<definitions xmlns="http://www.omg.org/spec/BPMN/20100524/MODEL"
    xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance" xmlns:drools="http://www.jboss.org/drools"
    id="definitions" targetNamespace="http://example.com">{items}
  <process id="{name}" name="{name}" isExecutable="true" drools:packageName="com.example">{properties}
    <startEvent id="begin"/>{nodes}
    <intermediateCatchEvent id="rest" name="rest">
      <timerEventDefinition><timeDuration xsi:type="tFormalExpression">P1D</timeDuration></timerEventDefinition>
    </intermediateCatchEvent>
    <endEvent id="end"/>{flows}
  </process>
</definitions>"""


def _task(step, inputs, outputs, node="step"):
    def each(form, names):
        return "".join(map(form.format, names))

    return f"""<task id="{node}" name="{node}" drools:taskName="{step}"><ioSpecification>
      {each('<dataInput id="in-{0}" name="{0}"/>', inputs)}{each('<dataOutput id="out-{0}" name="{0}"/>', outputs)}
      <inputSet/><outputSet/></ioSpecification>
      {each(_INPUT, inputs)}{each(_OUTPUT, outputs)}</task>"""


_INPUT = "<dataInputAssociation><sourceRef>{0}</sourceRef><targetRef>in-{0}</targetRef></dataInputAssociation>"
_OUTPUT = "<dataOutputAssociation><sourceRef>out-{0}</sourceRef><targetRef>{0}</targetRef></dataOutputAssociation>"
_CHECK = """<scriptTask id="check" name="check" scriptFormat="http://www.java.com/java"><script>
  int open = ((org.kie.api.runtime.process.NodeInstanceContainer) kcontext.getProcessInstance())
      .getNodeInstances().size();
  if (fail != null) { throw new IllegalStateException("failing with " + open + " nodes open"); }
</script></scriptTask>"""
_FORK = '<parallelGateway id="fork" gatewayDirection="Diverging"/><endEvent id="other"/>'


def _process(name, nodes, *paths):
    pairs = [pair for path in paths for pair in zip(path.split(), path.split()[1:], strict=False)]
    return _DEFINITIONS.format(
        name=name,
        items="".join(f'<itemDefinition id="type-{name}" structureRef="{kind}"/>' for name, kind in TYPES.items()),
        properties="".join(f'<property id="{name}" itemSubjectRef="type-{name}"/>' for name in TYPES),
        nodes=nodes,
        flows="".join(f'<sequenceFlow id="{a}-{b}" sourceRef="{a}" targetRef="{b}"/>' for a, b in pairs),
    )


_START = _task("Start", ["bills", "note", "gateway", "engine"], ["job"])
BRANCHES = [f"branch{number}" for number in range(6)]
_BRANCHING = """<parallelGateway id="fork" gatewayDirection="Diverging"/>
    <parallelGateway id="join" gatewayDirection="Converging"/>"""
_READ_ONLY_VOUCHERS = """<property id="perpro_vouchers" itemSubjectRef="type-lines"><extensionElements>
  <drools:metaData name="customTags"><drools:metaValue>readonly</drools:metaValue></drools:metaData>
</extensionElements></property>"""
FILES = {
    "frozen.bpmn": _process("frozen", _START, "begin step rest end").replace(
        "<startEvent", _READ_ONLY_VOUCHERS + "<startEvent"
    ),
    "parallel.bpmn": _process(
        "parallel",
        _BRANCHING + "".join(_task("Start", [], [], node) for node in BRANCHES),
        "begin fork",
        *(f"fork {node} join" for node in BRANCHES),
        "join rest end",
    ),
    "start.bpmn": _process("start", _START, "begin step rest end"),
    "delegate.bpmn": _process("delegate", _task("Delegate", [], ["job"]) + _CHECK, "begin step check rest end"),
    "inspect.bpmn": _process("inspect", _task("Inspect", ["job"], ["state", *RECEIVED]), "begin step rest end"),
    "forked.bpmn": _process("forked", _FORK + _START + _CHECK, "begin fork step rest end", "fork check other"),
}
