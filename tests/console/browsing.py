"""One person at the console, who finds things by their roles and labels."""

import base64
import os
import re
from contextlib import suppress
from pathlib import Path

from playwright.async_api import expect

from perpro import load_signing_key
from tests.minting import unb64

expect.set_options(timeout=15_000)

STORED_KEY = """async () => {
    const done = (request) => new Promise((resolve) => (request.onsuccess = () => resolve(request.result)));
    const key = await done((await done(indexedDB.open("perpro"))).transaction("key").objectStore("key").get("only"));
    return key && { ...key, privateKey: { type: key.privateKey.type, extractable: key.privateKey.extractable } };
}"""


def decodings(data, levels=3):
    """The bytes, and whatever in them is base64, decoded again and again."""
    yield data
    for run in re.findall(rb"[\w+/-]{22,}", data) if levels else ():
        with suppress(ValueError):
            yield from decodings(base64.urlsafe_b64decode(run + b"==="), levels - 1)


class Person:
    def __init__(self, page):
        self.page, self.requests, self.troubles, self._private = page, [], [], []
        page.set_default_timeout(15_000)
        page.on("request", lambda request: request.url.startswith("blob:") or self.requests.append(request))
        page.on("pageerror", lambda error: self.troubles.append(str(error)))
        page.on("dialog", lambda dialog: self.troubles.append(dialog.message))
        page.on("console", lambda line: "Failed to load resource" in line.text or self.troubles.append(line.text))

    async def sign_in(self, key_file):
        jwk = load_signing_key(key_file).to_jwk(private=True)
        self._private += [jwk[member] for member in ("d", "p", "q", "dp", "dq", "qi") if member in jwk]
        await self.page.get_by_label("Your key file").set_input_files(key_file)
        await expect(self.page.get_by_role("navigation")).to_contain_text("Inbox")

    async def go(self, view):
        """As from another view, so that it is loaded afresh."""
        await self.page.get_by_role("navigation").get_by_role("link", name=view).click()
        await expect(self.page.get_by_role("heading", level=1)).to_have_text(view)

    def card(self, title):
        return self.page.get_by_role("article", name=title)

    async def press(self, label, within=None):
        await (within or self.page).get_by_role("button", name=label, exact=True).click()

    async def is_told(self, words):
        await expect(self.page.locator("#notice, .outcome").filter(has_text=words).first).to_be_visible()

    async def buttons(self, within):
        return await within.get_by_role("button").all_inner_texts()

    async def delegate(self, to, actions, *, right=None):
        """Fills in the form, and leaves it unsent."""
        await self.go("Delegate")
        if right is not None:
            await self.page.get_by_label("From which").select_option(label=right)
        await self.page.get_by_label("To", exact=True).select_option(to)
        for action in actions:
            await self.page.get_by_role("group", name="What they may do").get_by_label(action, exact=True).check()

    async def send(self, to):
        await self.press("Review")
        await self.press("Sign and send")
        await self.is_told(f"in the inbox of {to}")

    async def add(self, button, name, value):
        await self.press(button)
        await self.page.keyboard.type(name)
        await self.page.locator(".entry:focus-within").get_by_label("Value").fill(value)

    async def accept(self):
        await self.go("Inbox")
        await self.press("Accept")
        await self.is_told("among your vouchers")

    async def look(self, name):
        """Nothing may stick out at a phone's width. With PERPRO_SCREENSHOTS, a folder, the view is saved there."""
        page, folder = self.page, os.environ.get("PERPRO_SCREENSHOTS")
        await expect(page.get_by_text("Loading…")).to_have_count(0)
        wide = page.viewport_size
        for kind, size in {"phone": {"width": 340, "height": 700}, "wide": wide}.items():
            await page.set_viewport_size(size)
            assert await page.evaluate("document.documentElement.scrollWidth") <= size["width"], name
            if folder:
                await page.evaluate("document.getElementById('notice').replaceChildren()")
                await page.screenshot(path=Path(folder) / f"{name}-{kind}.png", full_page=True)

    async def stored_key(self):
        return await self.page.evaluate(STORED_KEY)

    async def check_nothing_private_was_sent(self):
        needles = [form for text in self._private for form in (text.encode(), unb64(text), unb64(text).hex().encode())]
        for request in self.requests:
            sent = f"{request.url} {request.headers}".encode() + (request.post_data_buffer or b"")
            for data in decodings(sent):
                assert not any(needle in data for needle in (*needles, b'"d":', b"PRIVATE KEY")), request.url
            assert request.headers.get("authorization", "DPoP").startswith("DPoP")
