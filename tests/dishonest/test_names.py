"""Nobody is enrolled under a name that a reader would take for another."""

import asyncio
import json
from concurrent.futures import ThreadPoolExecutor

import pytest
from typer.testing import CliRunner

from perpro import load_trust
from perpro._files.lookalikes import name_faults
from perpro_cli.federation.enrolment import enrol_principal
from perpro_cli.main import app

CYRILLIC = "m\u0430nager"


@pytest.fixture
def store():
    """Nothing here depends on the kind of database."""


@pytest.fixture
def run(fed, monkeypatch):
    monkeypatch.chdir(fed.folder)

    def run(*arguments):
        result = CliRunner().invoke(app, [*arguments, "--json"], catch_exceptions=False)
        return result.exit_code, json.loads(result.stdout)

    return run


def enrol(run, name, organisation="acme"):
    return run("enrol", name, "--trust", "trust.toml", "--organisation", organisation)


@pytest.mark.parametrize(
    ("name", "organisation", "cause"),
    [
        (CYRILLIC, "acme", "U+0430 CYRILLIC SMALL LETTER A"),
        ("manager ", "acme", "look alike, but for their spaces"),
        (" newcomer", "acme", "has a space at an end"),
        ("newcomer", "\u0430cme", "look alike"),
        ("newcomer", "acme ", "look alike"),
        ("man\u200bager", "acme", "printable"),
    ],
)
def test_enrolling_a_look_alike_is_refused_and_leaves_nothing(fed, run, name, organisation, cause):
    before = set(fed.folder.rglob("*")), (fed.folder / "trust.toml").read_text()

    status, answer = enrol(run, name, organisation)

    assert (status, cause in answer["message"]) == (2, True), answer
    assert (set(fed.folder.rglob("*")), (fed.folder / "trust.toml").read_text()) == before


@pytest.mark.parametrize(
    "pair",
    [
        ("manager", CYRILLIC),
        ("manager", "M\u0430nager"),
        ("manager", "\u041cANAGER"),
        ("scope", "\u0455\u0441\u043e\u0440\u0435"),
        ("bob", "b\u03bfb"),
        ("Ian", "\u0406an"),
        ("Carl", "\u03f9arl"),
        ("clerk", "c\u04cferk"),
        ("ian", "\u0399an"),
        ("admin", "adm\u0131n"),
        ("josé", "jos\u0435\u0301"),
        ("manager", "\uff4danager"),
        ("manager", "\U0001d5c6anager"),
        ("office", "o\ufb03ce"),
        ("user2", "user²"),
        ("カナ", "\uff76\uff85"),
        ("manager", "mana\u034fger"),
        ("manager", "manager\ufe0f"),
        ("manager", "manager\u3164"),
        ("manager", "man\u3164ager"),
        ("mary ann", "mary\u2800ann"),
        ("mary ann", "mary  ann"),
        ("o'neil", "o\u2019neil"),
        ("a-b", "a\u2010b"),
        ("علي", "عل\u06cc"),
        ("\u0430\u0440\u0435", "\u0430p\u0435"),
    ],
    ids=ascii,
)
def test_names_that_look_alike_are_found_in_either_order(pair):
    for names in (pair, pair[::-1]):
        (fault,) = name_faults(["first", *names, "last"])
        assert "look alike" in fault


HONEST = """
    user1 userl userI Clare Dare arn am user0 userO müller1 müllerl Jörn Jöm jose josé josè Müller Muller
    Иван Иванов менеджер manager Μαρία Мария Maria 山田 山本 田中 김민수 김민서 محمد أحمد דוד דן राम रमा สมชาย
    Nguyễn Nguyên Łukasz Lukasz Søren Soren ivan@пример.москва 葛\U000e0100城
"""


def test_honest_names_in_any_script_stand_side_by_side():
    assert list(name_faults([*HONEST.split(), "mary ann", "maryann"])) == []


async def test_an_old_file_with_look_alikes_opens_whole_and_only_the_check_refuses_it(fed, run, caplog):
    keys = ["principals/manager/key.pub.jwk"]
    fed.edit_trust({"principals": {CYRILLIC: {"organisation": "acme ", "keys": keys}}})
    workflows = {"bill\u0456ng": {"owners": [CYRILLIC], "actions": ["get"]}}
    twin = {"sealing_keys": ["engines/ruote/sealing.pub.jwk"]}
    fed.edit_trust({"engines": {"ru\u043ete": twin, "ruote": {"workflows": workflows}}})

    with pytest.warns(UserWarning, match="look alike"):
        assert {"manager", CYRILLIC} <= set(load_trust("trust.toml").principals)
    sidecar = await fed.start_sidecar()
    assert await sidecar.verify(
        fed.credentials("clerk"), fed.issue("clerk", ["get"]), engine="ruote", workflow="billing", action="get"
    )
    assert "U+0430" in caplog.text
    for arguments in (["."], ["--trust", "trust.toml"]):
        status, answer = await asyncio.to_thread(run, "check-config", *arguments)
        places = [fault.split(": ")[1] for fault in answer["faults"]]
        assert (status, places) == (
            2,
            ["principals", "principals.*.organisation", "engines", "engines.ruote.workflows"],
        )
    assert enrol(run, "менеджер")[0] == 0


def test_enrolments_at_the_same_time_lose_none(tmp_path):
    (trust := tmp_path / "trust.toml").write_text("version = 1\n")
    names = {f"person{number}" for number in range(8)}

    with ThreadPoolExecutor(8) as threads:
        list(threads.map(lambda name: enrol_principal(trust, name, "acme"), names))

    assert set(load_trust(trust).principals) == names
