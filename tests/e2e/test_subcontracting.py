"""A job goes from a customer to a provider to its subcontractor. Each has its own gateway, sidecar and engine."""

import pytest

from tests.e2e.company_folders import Folders
from tests.federation import eventually

ORDERS, PRINT, SHIP = "orders@northwind.example", "print@printco.example", "ship@courier.example"


def outsourcing(engine, workflow, state, receive, **start):
    """The definition and the steps of a process that starts a job, and follows it for as long as it is active."""
    follow = [
        ["participant", {"ref": "check"}, []],
        ["break", {"unless": f"${{'{state}}} == 'active'"}, []],
        ["wait", {"for": "0.1s"}, []],
    ]
    target = {"engine": engine, "workflow": workflow, "activation": "job"}
    return [["participant", {"ref": "order"}, []], ["repeat", {}, follow]], {
        "order": {"action": "start", **target, "send": ["copies", "slow"], **start},
        "check": {"action": "inspect", **target, "state": state, "receive": receive},
    }


@pytest.fixture
def folders(tmp_path, forks):
    with Folders(tmp_path, forks) as made:
        handing = {"hand_over": [SHIP], "hand_to": PRINT}
        ordering = outsourcing(PRINT, "flyers", "printing", ["shipping", "parcel"], **handing)
        delivery = [
            ["participant", {"ref": "drive", "if": "${slow}"}, []],
            ["set", {"field": "parcel", "value": "${copies}"}, []],
        ]
        made.provider("northwind", "orders", "campaign", *ordering)
        made.provider("printco", "print", "flyers", *outsourcing(SHIP, "delivery", "shipping", ["parcel"]))
        made.provider("courier", "ship", "delivery", delivery)
        for provider, workflow in (
            ("northwind", "orders/campaign"),
            ("printco", "print/flyers"),
            ("courier", "ship/delivery"),
        ):
            made.perpro(f"provider admit northwind/card.jwt --provider {provider} --workflow {workflow} --yes")
        made.perpro("provider admit printco/card.jwt --provider courier --yes")
        made.up("northwind", "printco", "courier")
        for provider in ("courier", "printco", "northwind"):
            made.perpro(f"org connect {provider}/card.jwt --org northwind --yes")
        made.perpro("org connect courier/card.jwt --org printco --yes")
        made.join("ann", "northwind", "--owner orders/campaign --owner print/flyers --owner ship/delivery")
        made.join("bob", "northwind", "--owner ship/delivery")
        yield made


@pytest.mark.slow
async def test_a_right_crosses_three_gateways_and_ends_with_any_of_its_holders(folders):
    def issue(issuer, subject, engine, workflow):
        grant = f"--engine {engine} --workflow {workflow} --actions start,inspect --for 1h"
        return folders.voucher(f"issue --as {issuer} --to {subject} {grant}")

    async def order(shipping, **variables):
        return (await ann.start(own, {"copies": 500, **variables}, vouchers=[printing, shipping])).id

    async def result(job):
        async def ended():
            progress = await ann.inspect(own, job)
            return progress.state == "completed" and progress.variables

        variables = await eventually(ended, pause=0.05)
        return [variables.get(name) for name in ("printing", "shipping", "parcel")]

    async def are_followed(count):
        async def inspected():
            allowed = [one for one in folders.decisions("courier", "ship", "inspect") if one["allowed"]]
            return len({one["instance"] for one in allowed}) == count

        await eventually(inspected, pause=0.05)

    own, printing = issue("ann", "ann", "orders", "campaign"), issue("ann", ORDERS, "print", "flyers")
    anns, bobs = (issue(member, ORDERS, "ship", "delivery") for member in ("ann", "bob"))

    async with folders.client(folders.urls["northwind"], "ann@northwind.example", "ann") as ann:
        assert await result(await order(anns)) == ["completed", "completed", 500]
        (start,) = folders.decisions("courier", "ship", "start")
        assert (start["caller"], start["proof_bound"]) == (PRINT, True)
        links = [(link["iss"], link["sub"]) for link in start["chain"]]
        assert links == [(ORDERS, PRINT), ("ann@northwind.example", ORDERS)]

        by_bob, by_ann = await order(bobs, slow=True), await order(anns, slow=True)
        await are_followed(3)
        folders.perpro("org remove bob --org northwind")
        assert await result(by_bob) == ["completed", "denied", None]

        for options in ("", "--drop-old --yes"):
            folders.perpro(f"provider replace-keys --provider printco --engine print {options}")
        assert await result(await order(anns)) == ["completed", "completed", 500]
        assert (await ann.inspect(own, by_ann)).state == "active"

        folders.perpro("provider expel printco.example --provider courier")
        assert await result(by_ann) == ["completed", "denied", None]
