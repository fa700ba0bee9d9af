"""The same small processes, for each kind of engine."""

from tests.bpmn import in_a_row, publish, signal, user_task
from tests.gateway.driving import step, tree


def two_tasks(live, engine):
    """The task `first` gives the result `a`, and `second` gives `b`."""
    if engine == "ruote":
        return tree(step("first"), step("second"))
    return publish(live, in_a_row(user_task("first", a="a"), user_task("second", b="b")), dict.fromkeys("ab", "Object"))


def every_way_in(live, engine):
    """As `two_tasks`. Where there are signals, `go` comes between the two and sets `c`, and again at the end, `d`."""
    if engine == "ruote":
        return two_tasks(live, engine)
    nodes = user_task("first", a="a"), signal("c"), user_task("second", shown="a", b="b"), signal("d")
    return publish(live, in_a_row(*nodes), dict.fromkeys("abcd", "Object"))
