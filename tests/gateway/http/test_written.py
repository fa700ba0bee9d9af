"""Replies that are put together from text are, byte for byte, what the library's models would give."""

from decimal import Decimal

import pytest

from perpro import Activation, FourEyes, Progress
from perpro._core.encoding import dump_exact, load_exact
from perpro_gateway.http.hal import document_of
from tests.gateway.driving import Job

ROOT = "/a%20b"


def with_links_last(document, rels):
    prefixes = sorted({rel.partition(":")[0] for rel in rels if ":" in rel})
    curies = [{"name": name, "href": f"{ROOT}/rels/{name}/{{rel}}", "templated": True} for name in prefixes]
    links = document.pop("_links") | ({"curies": curies} if curies else {})
    return dump_exact(document | {"_links": links})


def from_the_model(model, text):
    document = document_of(model.model_validate(load_exact(text)))
    return with_links_last(document, document["_links"])


@pytest.mark.parametrize("store", ["sqlite"], indirect=True)
async def test_an_activation_its_progress_and_a_list_are_each_holders_own(live):
    job = await Job(live).start({"{id}": 'é"\n😀', "exact": Decimal("0.1000000000000000000001")})
    await job.reach("active")
    await live.start_gateway(public_url=f"https://gateway.example{ROOT}")
    careful = live.issue("clerk", caveats=[FourEyes(["abort"], ["manager"])])
    shown = []

    for voucher in (job.voucher, careful, live.issue("clerk", ["get", "inspect"]), job.voucher):
        paths = (f"/activations/{job.id}", f"/progress/{job.id}", "/activations")
        one, progress, page = [await live.call("GET", path, voucher) for path in paths]

        assert one.text == from_the_model(Activation, one.text)
        assert progress.text == from_the_model(Progress, progress.text)
        item, links = document_of(Activation.model_validate(one.json)), page.json["_links"]
        del links["curies"]
        assert page.text == with_links_last({"_embedded": {"activations": [item]}, "_links": links}, item["_links"])
        assert item["_links"]["self"]["href"] == ROOT + paths[0]
        assert progress.json["_links"]["progress:observers"]["href"] == f"{ROOT}{paths[1]}/observers"
        shown.append(item["_links"].get("process:abort", {"needs_approval": None}).get("needs_approval", False))

    assert shown == [False, True, None, False]
