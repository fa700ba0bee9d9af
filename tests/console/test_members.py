"""The console for a roster's members, at a provider that `perpro provider create` has made."""

import pytest
from playwright.async_api import expect

from tests.console.browsing import Person
from tests.e2e.company_folders import Folders

ANN, BOB, CY = (f"{name}@northwind.example" for name in ("ann", "bob", "cy"))


@pytest.fixture
def folders(tmp_path, forks):
    with Folders(tmp_path, forks) as made:
        made.provider("printco", "print", "flyers", [["participant", {"ref": "fold", "task": "Fold them"}, []]])
        for company in ("northwind", "globex"):
            made.perpro(f"org create {company} --name {company}.example")
            made.perpro(f"provider admit {company}/card.jwt --provider printco --workflow print/flyers --yes")
        made.up("printco")
        for company in ("northwind", "globex"):
            made.perpro(f"org connect printco/card.jwt --org {company} --yes")
        made.join("ann", "northwind", "--owner print/flyers")
        made.join("cy", "northwind")
        yield made


@pytest.mark.slow
async def test_members_sign_in_issue_delegate_and_start(browser, folders):
    ann, bob, cy = people = [Person(await browser.new_page()) for _ in range(3)]
    for person in people:
        await person.page.goto(f"{folders.urls['printco']}/console")

    # Another company lists Ann's public key. She says who she is, before or after she loads it.
    folders.perpro("org add mallory --org globex --public-key ann/key.pub.jwk")
    await ann.page.get_by_label("Your key file").set_input_files(folders.root / "ann/key.jwk")
    await ann.page.get_by_text("If several people share this key").click()
    await ann.page.get_by_label("Your name").fill(ANN)
    await ann.press("I have been enrolled")
    await expect(ann.page.get_by_role("banner")).to_contain_text(f"{ANN} · northwind.example")
    folders.perpro("org add trudy --org globex --public-key cy/key.pub.jwk")
    await cy.page.get_by_text("If your key has several names").click()
    await cy.page.get_by_label("Sign in as").fill(CY)
    await cy.look("sign-in-named")
    await cy.sign_in(folders.root / "cy/key.jwk")

    await bob.press("Make a key")
    await expect(bob.card("Give this to your administrator")).to_contain_text("perpro org add")
    async with bob.page.expect_download() as saving:
        await bob.press("Download the public half")
    folders.perpro(f"org add bob --org northwind --public-key {await (await saving.value).path()}")
    await bob.press("I have been enrolled")
    await expect(bob.page.get_by_role("banner")).to_contain_text(BOB)

    await ann.page.reload()
    await ann.delegate(BOB, ["Start", "See the list", "Follow progress"])
    await ann.page.get_by_label("They may pass it on").check()
    await ann.send(BOB)
    await ann.look("delegate-member")
    await bob.accept()
    await bob.delegate(CY, ["Start", "See the list"])
    await bob.send(CY)
    await cy.accept()
    await cy.go("Processes")
    await cy.page.get_by_text("Start a new process").click()
    await cy.press("Start")
    await cy.is_told("Started")
    await bob.go("Processes")
    await expect(bob.card("Flyers")).to_be_visible()
    await bob.look("processes-member")

    for person in people:
        assert person.troubles == []
        await person.check_nothing_private_was_sent()
