"""Links are engine capability ∩ state ∩ voucher, and the gateway allows exactly what it offers."""

import pytest

from perpro_gateway.processes import tracker
from tests.gateway.driving import Job, start_body, step, tree

# Written out here, not taken from the gateway's table: relation → action, method, path.
ROUTES = {
    "process:get": ("get", "GET", "/activations/{id}"),
    "progress:get": ("inspect", "GET", "/progress/{id}"),
    "process:tasks": ("complete", "GET", "/activations/{id}/tasks"),
    "process:signals": ("signal", "GET", "/activations/{id}/signals"),
    "process:pause": ("pause", "PUT", "/activations/{id}/pause"),
    "process:resume": ("resume", "PUT", "/activations/{id}/resume"),
    "process:abort": ("abort", "DELETE", "/activations/{id}"),
}
READING = {"process:get", "progress:get"}
POSSIBLE = {
    ("ruote", "pending"): {"process:get", "process:abort"},
    ("ruote", "active"): READING | {"process:abort", "process:pause", "process:tasks"},
    ("ruote", "paused"): READING | {"process:abort", "process:resume"},
    ("ruote", "failed"): READING | {"process:abort"},
    ("ruote", "completed"): READING,
    ("ruote", "aborted"): READING,
    ("jbpm", "active"): READING | {"process:abort", "process:tasks", "process:signals"},
    ("jbpm", "completed"): READING,
    ("jbpm", "aborted"): READING,
}
EVERYTHING = ["start", "deploy", "undeploy", *dict.fromkeys(action for action, _, _ in ROUTES.values())]
VOUCHERS = [EVERYTHING, ["inspect"], ["get"], ["get", "pause", "signal"], ["inspect", "abort", "resume", "complete"]]


@pytest.fixture
async def live(fed, monkeypatch):
    monkeypatch.setattr(tracker, "_SETTLING_TIME", 0.05)
    fed.edit_trust({"engines": {"ruote": {"workflows": {"billing": {"actions": EVERYTHING}}}}})
    await fed.start_all()
    return fed


async def job_in(live, engine, state):
    job = Job(live, engine)
    if state == "pending":
        return await job.start()
    if state == "failed":
        await job.start({"count": "many"}, definition=tree(["inc", {"field": "count"}, []], step("never")))
    else:
        await job.start(definition=tree(step("only")) if engine == "ruote" else None)
        await job.reach("active")
        await job.task()
    if state == "paused":
        await job.client.pause(job.voucher, job.id)
    elif state == "aborted":
        await job.client.abort(job.voucher, job.id)
    elif state == "completed":
        await job.complete()
        if engine == "jbpm":
            await job.client.signal(job.voucher, job.id, "delivered")
    await job.reach(state)
    return job


@pytest.mark.parametrize(("engine", "state"), POSSIBLE)
async def test_every_offered_link_works_and_every_withheld_one_is_refused(live, engine, state):
    if state == "pending":
        await live.start_engine("ruote", worker_delay_ms=600_000)
    for actions in VOUCHERS:
        voucher = live.delegate(live.issue("accountant", engine=engine), "clerk", actions)
        job = await job_in(live, engine, state)
        expected = {rel for rel in POSSIBLE[engine, state] if ROUTES[rel][0] in actions}

        for rel in ROUTES.keys() - expected:
            action, method, path = ROUTES[rel]
            refused = await live.call(method, path.format(id=job.id), voucher)
            assert refused.status == (409 if action in actions else 403), (actions, rel)
        assert await job.state() == state

        for reading in READING & expected:
            answer = await live.call("GET", ROUTES[reading][2].format(id=job.id), voucher)
            assert answer.rels == expected | ({"progress:observers"} if reading == "progress:get" else set())
            links = {rel: link for rel, link in answer.json["_links"].items() if rel != "curies"}
            for rel, link in links.items():
                # A link that changes the state is followed on a twin, so that the next one starts afresh.
                target = job if link["method"] == "GET" else await job_in(live, engine, state)
                followed = await live.call(link["method"], link["href"].replace(job.id, target.id), voucher)
                assert followed.status in (200, 202), (actions, rel, followed.text)


async def test_a_pending_start_offers_get_and_abort(live):
    answer = await live.call("POST", "/activations", live.issue(), json=start_body())

    assert (answer.status, answer.json["state"], answer.rels) == (201, "pending", {"process:get", "process:abort"})
    assert answer.headers["Location"] == answer.json["_links"]["self"]["href"]
    assert answer.headers["Content-Type"] == "application/hal+json"


async def test_a_voucher_that_can_only_start_is_offered_nothing(live):
    answer = await live.call("POST", "/activations", live.issue(actions=["start"]), json=start_body())

    assert (answer.status, answer.json["_links"]) == (201, {})


@pytest.mark.parametrize("engine", ["ruote", "jbpm"])
@pytest.mark.parametrize("actions", [EVERYTHING, ["get", "deploy"], ["get", "start", "complete", "signal"]], ids=len)
async def test_crawling_from_the_lists_meets_no_denial(live, engine, actions):
    definition = (
        tree(step("only")) if engine == "ruote" else {"release": "com.example:delivery:1.0.0", "process": "delivery"}
    )
    job = await Job(live, engine).start(definition=definition)
    await job.reach("active")
    await job.task()
    if engine == "jbpm":
        await (await Job(live, engine).start()).complete()  # this one awaits a signal
    voucher = live.issue("clerk", actions, engine=engine)
    bodies = {"/activations": start_body(engine), "/deployments": {"definition": definition}}
    queue = [("GET", "/activations"), *[("GET", "/deployments")] * ("deploy" in actions)]
    met, rels = set(queue), set()
    for method, href in queue:  # reads first, then what changes things, but only on what was read
        body = (
            None
            if method in ("GET", "DELETE")
            else bodies.get("/" + href.split("/")[1] if "deploy" in href else href, {})
        )
        answer = await live.call(method, href, voucher, json=body)
        assert answer.status not in (401, 403), (method, href)
        if method == "GET":
            assert answer.status == 200
            for resource in (
                answer.json,
                *(item for items in answer.json.get("_embedded", {}).values() for item in items),
            ):
                links = {rel: link for rel, link in resource["_links"].items() if rel != "curies"}
                new = {(link["method"], link["href"]) for link in links.values()} - met
                rels |= links.keys()
                met |= new
                queue += new
            done = queue.index((method, href)) + 1
            queue[done:] = sorted(queue[done:], key=lambda link: (link[0] != "GET", link[0] == "DELETE", link))

    assert ("process:complete" in rels) == ("complete" in actions)
    assert ("process:signal" in rels) == ("signal" in actions and engine == "jbpm")
    assert ("process:start" in rels) == ("start" in actions)
    assert ("deployment:update" in rels, "deployment:delete" in rels) == ("deploy" in actions, "undeploy" in actions)


async def test_each_relation_leads_to_its_documentation(live):
    job = await job_in(live, "ruote", "active")
    links = (await live.call("GET", f"/activations/{job.id}", job.voucher)).json["_links"]
    curies = {curie["name"]: curie["href"] for curie in links["curies"]}

    for rel in POSSIBLE["ruote", "active"]:
        prefix, name = rel.split(":")
        described = (await live.call("GET", curies[prefix].format(rel=name))).json
        assert (described["action"], described["method"], described["path"]) == ROUTES[rel]
