import os
import shutil

import pytest

from tests.console.browsing import Person

QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
]


@pytest.fixture
def store():
    return None


@pytest.fixture
async def browser():
    from playwright.async_api import async_playwright

    # The shell is the same browser without windows and toolbars, which take half of the processor time.
    names = ("chromium-headless-shell", "chromium", "chromium-browser", "google-chrome")
    path = os.environ.get("PERPRO_CHROMIUM") or next(filter(None, map(shutil.which, names)), None)
    if path is None:
        refuse = pytest.fail if os.environ.get("CI") else pytest.skip
        refuse("the console's tests need Chromium: install it, or name it in PERPRO_CHROMIUM")
    async with async_playwright() as playwright:
        launched = await playwright.chromium.launch(executable_path=path, args=QUIET)
        yield launched
        await launched.close()


@pytest.fixture
async def visit(browser, live):
    """Opens the console in a browser profile of its own. Afterwards, all that any of them sent is searched."""
    people, url = [], f"http://{live.addresses['gateway']}"

    async def opened(name=None, *, path="/console", **options):
        context = await browser.new_context(
            timezone_id="Europe/Brussels", viewport={"width": 1_000, "height": 760}, **options
        )
        people.append(person := Person(await context.new_page()))
        await person.page.goto(url + path)
        if name is not None:
            await person.sign_in(live.folder / "principals" / name / "key.jwk")
        return person

    yield opened

    for person in people:
        assert person.troubles == []
        assert {request.url.startswith(url) for request in person.requests} == {True}
        await person.check_nothing_private_was_sent()
