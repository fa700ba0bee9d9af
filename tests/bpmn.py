"""Small BPMN files in jBPM's dialect, which the mock and a real KIE Server both take."""

import itertools
import zlib

_OWNER = (
    "<potentialOwner><resourceAssignmentExpression><formalExpression>kieserver</formalExpression>"
    "</resourceAssignmentExpression></potentialOwner>"
)
_DESCRIPTOR = "<deployment-descriptor><work-item-handlers>{}</work-item-handlers></deployment-descriptor>"


def in_a_row(*nodes):
    """Start, the nodes, end. Each node is XML whose id is `{id}`."""
    nodes = ['<startEvent id="{id}"/>', *nodes, '<endEvent id="{id}"/>']
    row = flows(*(f"n{a}-n{b}" for a, b in itertools.pairwise(range(len(nodes)))))
    return "".join(node.replace("{id}", f"n{number}") for number, node in enumerate(nodes)) + row


def flows(*pairs):
    """Each pair is like "start-end"."""
    return "".join('<sequenceFlow id="{0}-{1}" sourceRef="{0}" targetRef="{1}"/>'.format(*p.split("-")) for p in pairs)


def user_task(name, shown=None, types=None, **outputs):
    return f'<userTask id="{{id}}" name="{name}">{_data(shown, outputs, types or {})}{_OWNER}</userTask>'


def work_item(name, shown=None, **outputs):
    return f'<task id="{{id}}" name="{name}" drools:taskName="{name}">{_data(shown, outputs, {})}</task>'


def _data(shown, outputs, types):
    """The variable `shown` becomes the parameter of that name. `outputs` maps results to variables."""
    ports = f'<dataInput id="{{id}}-in" name="{shown}"/>' if shown else ""
    for result in outputs:
        declared = f' drools:dtype="{types[result]}"' if result in types else ""
        ports += f'<dataOutput id="{{id}}-{result}" name="{result}"{declared}/>'
    mappings = [_mapping("Input", shown, "{id}-in")] if shown else []
    mappings += [_mapping("Output", f"{{id}}-{result}", variable) for result, variable in outputs.items()]
    return f"<ioSpecification>{ports}<inputSet/><outputSet/></ioSpecification>{''.join(mappings)}"


def _mapping(direction, source, target):
    tag = f"data{direction}Association"
    return f"<{tag}><sourceRef>{source}</sourceRef><targetRef>{target}</targetRef></{tag}>"


def script(name, code):
    dialect = 'scriptFormat="http://www.java.com/java"'
    return f'<scriptTask id="{{id}}" name="{name}" {dialect}><script>{code or ";"}</script></scriptTask>'


def timer(duration):
    event = f"<timerEventDefinition><timeDuration>{duration}</timeDuration></timerEventDefinition>"
    return f'<intermediateCatchEvent id="{{id}}" name="pause">{event}</intermediateCatchEvent>'


def signal(variable):
    """Waits for the signal `go`."""
    return (
        '<intermediateCatchEvent id="{id}" name="await"><dataOutput id="{id}-value" name="event"/>'
        f'{_mapping("Output", "{id}-value", variable)}<outputSet/><signalEventDefinition signalRef="go"/>'
        "</intermediateCatchEvent>"
    )


def on_signal(node, variable):
    """A boundary event for the signal `go`, which leads to the task `signalled`."""
    event = signal(variable).replace("intermediateCatchEvent", "boundaryEvent").replace("{id}", "edge")
    return (
        event.replace('name="await"', f'attachedToRef="{node}" cancelActivity="true"')
        + user_task("signalled").replace("{id}", "then")
        + '<endEvent id="over"/>'
        + flows("edge-then", "then-over")
    )


def publish(
    federation, body, variables=None, *, types=None, handlers="", version=None, process="delivery", ad_hoc=False
):
    """Put a release where the federation's jBPM resolves it, and give the gateway's definition of it.

    `variables` and further `types` are Java types by name. Unless a version is given, each process has one of its own.
    """
    variables = variables or {}
    types = {f"type-{name}": kind for name, kind in variables.items()} | (types or {})
    items = "".join(f'<itemDefinition id="{name}" structureRef="{kind}"/>' for name, kind in types.items())
    declared = "".join(f'<property id="{name}" itemSubjectRef="type-{name}"/>' for name in variables)
    kind = ' drools:adHoc="true"' if ad_hoc else ""
    text = (
        '<definitions xmlns="http://www.omg.org/spec/BPMN/20100524/MODEL" xmlns:drools="http://www.jboss.org/drools"'
        f' targetNamespace="http://example.com/test">{items}<signal id="go" name="go"/>'
        f'<process id="{process}" name="{process}" isExecutable="true"{kind}>{declared}{body}</process></definitions>'
    )
    version = version or f"2.0.{zlib.crc32(text.encode())}"
    release = f"com.example:delivery:{version}"
    if federation.kie_server:
        descriptor = {"META-INF/kie-deployment-descriptor.xml": _DESCRIPTOR.format(handlers)} if handlers else {}
        federation.kie_server.publish(release, {"delivery.bpmn": text, **descriptor})
    else:
        folder = federation.folder / "engines/jbpm/repository/com.example/delivery" / version
        folder.mkdir(exist_ok=True)
        (folder / "delivery.bpmn").write_text(text)
    return {"release": release, "process": process}
