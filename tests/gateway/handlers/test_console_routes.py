import re

import pytest


@pytest.fixture
def store():
    return None


async def test_every_file_that_the_console_refers_to_is_its_own_and_has_the_policy(live):
    waiting, seen = {"/console"}, set()
    while waiting:
        seen.add(path := waiting.pop())
        answer = await live.call("GET", path)
        policy = answer.headers["Content-Security-Policy"]

        assert (answer.status, policy.startswith("default-src 'none'; script-src 'self';"), "unsafe" in policy) == (
            200,
            True,
            False,
        )
        assert not re.search(r"https?://(?!www\.w3\.org/2000/svg)", answer.text)
        waiting |= {f"/console/{name}" for name in re.findall(r'"\./(?:console/)?([\w.-]+)"', answer.text)} - seen
    assert len(seen) > 20


@pytest.mark.parametrize("name", ["nothing.js", "..%2Fconfig.py", "index.html"])
async def test_nothing_else_is_served(live, name):
    assert (await live.call("GET", f"/console/{name}")).problem == (404, "not_found")


async def test_a_caller_learns_what_they_own_and_the_names_of_their_own_company_alone(live):
    live.edit_trust({"principals": {"jbpm-engine": {"acts_for": ["manager"]}}})

    async def me(who):
        (entry,) = (await live.call("GET", "/me?engine=ruote", who=who)).json["_embedded"]["engines"]
        return (
            entry["organisation"],
            [owned["workflow"] for owned in entry["owns"]],
            entry["colleagues"],
            entry["engines"],
        )

    assert await me("manager") == ("acme", ["billing"], ["accountant", "clerk"], ["jbpm-engine", "ruote-engine"])
    assert await me("clerk") == ("acme", [], ["accountant", "manager"], ["ruote-engine"])
    assert await me("globex-manager") == ("globex", ["billing"], [], ["ruote-engine"])
