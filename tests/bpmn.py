"""Small BPMN files in jBPM's dialect."""

import itertools


def in_a_row(*nodes):
    """Start, the nodes, end. Each node is XML whose id is `{id}`."""
    nodes = ['<startEvent id="{id}"/>', *nodes, '<endEvent id="{id}"/>']
    flows = (
        f'<sequenceFlow id="f{a}" sourceRef="n{a}" targetRef="n{b}"/>' for a, b in itertools.pairwise(range(len(nodes)))
    )
    return "".join(node.replace("{id}", f"n{number}") for number, node in enumerate(nodes)) + "".join(flows)


def user_task(name, **outputs):
    ports = "".join(f'<dataOutput id="{{id}}-{result}" name="{result}"/>' for result in outputs)
    mappings = "".join(
        f"<dataOutputAssociation><sourceRef>{{id}}-{result}</sourceRef><targetRef>{variable}</targetRef></dataOutputAssociation>"
        for result, variable in outputs.items()
    )
    return f'<userTask id="{{id}}" name="{name}"><ioSpecification>{ports}</ioSpecification>{mappings}</userTask>'


def script(name, code):
    return f'<scriptTask id="{{id}}" name="{name}"><script>{code}</script></scriptTask>'


def timer(duration):
    event = f"<timerEventDefinition><timeDuration>{duration}</timeDuration></timerEventDefinition>"
    return f'<intermediateCatchEvent id="{{id}}" name="pause">{event}</intermediateCatchEvent>'


def publish(federation, body, version="2.0.0", process="delivery"):
    """Put a release where the mock jBPM resolves it, and give the gateway's definition of it."""
    folder = federation.folder / "engines/jbpm/repository/com.example/delivery" / version
    folder.mkdir()
    (folder / "process.bpmn").write_text(
        '<definitions xmlns="http://www.omg.org/spec/BPMN/20100524/MODEL" xmlns:drools="http://www.jboss.org/drools">'
        f'<process id="{process}" name="{process}" isExecutable="true">{body}</process></definitions>'
    )
    return {"release": f"com.example:delivery:{version}", "process": process}
