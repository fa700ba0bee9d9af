"""The sample federation's principals, each with their own key and their own connection."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack
from pathlib import Path
from typing import TypeVar

import perpro
from perpro import InboxItem, Voucher
from perpro_cli.profile import Profile

_T = TypeVar("_T")


async def eventually(look: Callable[[], Awaitable[_T | None]]) -> _T:
    async with asyncio.timeout(15):
        while (found := await look()) is None:  # noqa: ASYNC110 (another process is what we wait for)
            await asyncio.sleep(0.05)
    return found


class Actor:
    def __init__(self, profile: Profile) -> None:
        self.profile = profile
        self.key = profile.key()
        self.gateway = profile.client()

    def issue(self, subject: str, engine: str, workflow: str, actions: list[str], valid_for: str) -> Voucher:
        return perpro.issue(
            self.key,
            issuer=self.profile.name,
            subject=subject,
            engine=engine,
            workflow=workflow,
            actions=actions,
            valid_for=valid_for,
        )

    async def delegate(self, parent: Voucher, subject: str, actions: list[str], valid_for: str) -> Voucher:
        sealing_key = await self.profile.sealing_key(parent.unverified.engine)
        return perpro.delegate(
            parent, self.key, subject=subject, sealing_key=sealing_key, actions=actions, valid_for=valid_for
        )

    async def next_item(self) -> InboxItem:
        async def first() -> InboxItem | None:
            return next(iter([item async for item in self.gateway.inbox()]), None)

        return await eventually(first)

    async def collect(self) -> Voucher:
        """Take the next item, which should be a voucher, out of the inbox."""
        item = await self.next_item()
        if item.voucher is None:
            raise perpro.ServiceError(409, "unexpected_item", f"The inbox holds a {item.kind}, not a voucher.")
        await self.gateway.acknowledge(item)
        return item.voucher

    async def approve_next(self, valid_for: str) -> None:
        item = await self.next_item()
        if item.request is None:
            raise perpro.ServiceError(409, "unexpected_item", f"The inbox holds a {item.kind}, not a request.")
        sealing_key = await self.profile.sealing_key(item.engine)
        renewed = perpro.sign_renewal(item.request, self.key, valid_for=valid_for, sealing_key=sealing_key)
        await self.gateway.approve(item, renewed)


class Cast:
    def __init__(self, folder: Path, stack: AsyncExitStack) -> None:
        self._folder = folder
        self._stack = stack

    def __getitem__(self, name: str) -> Actor:
        actor = Actor(Profile.load(self._folder / "principals" / name))
        self._stack.push_async_callback(actor.gateway.close)
        return actor
