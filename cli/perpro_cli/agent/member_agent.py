"""A member's agent: one watcher for each engine of the policy whose provider is connected."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import structlog

from perpro import InputError, SealingKey, SigningKey
from perpro_cli.agent.answers import Agent
from perpro_cli.agent.policy import Policy
from perpro_cli.principal.member_profile import MemberProfile
from perpro_cli.principal.providers import Provider

REFRESH_EVERY = 60.0  # seconds

_PAUSE_AFTER_NONSENSE = 10.0
_MOST_WAITING = 2_000

_log = structlog.get_logger()


class _Watchers:
    def __init__(self, policy: Policy, profile: MemberProfile, key: SigningKey, group: asyncio.TaskGroup) -> None:
        self._policy = policy
        self._profile = profile
        self._key = key
        self._group = group
        self._whole_names: dict[str, str] = {}
        """A short name keeps its first meaning, so that it never passes to another provider."""
        self._watching: dict[tuple[str, Provider], asyncio.Task[None]] = {}
        self._refreshing: dict[str, asyncio.Task[None]] = {}
        self._faults: dict[str, str] = {}

    async def follow(self) -> None:
        while True:
            await asyncio.sleep(REFRESH_EVERY)
            await self._profile.refresh(key=self._key)
            self.adjust()

    def adjust(self) -> list[str]:
        """Start and stop watchers to fit the list and the cards. Gives why an engine of the policy has none."""
        faults, wanted, named = {}, set[tuple[str, Provider]](), len(self._whole_names)
        for given in dict.fromkeys(rule.engine for rule in self._policy.approve):
            meant = self._whole_names.get(given)
            exact = meant and (meant if "@" in meant else f"{meant}@")
            try:
                engine = self._whole_names[given] = self._profile.known_engine(exact or given)
            except InputError as error:
                faults[given] = str(error)
                if self._faults.get(given) != faults[given]:
                    _log.warning("an engine of the policy is not watched", engine=given, detail=faults[given])
            else:
                wanted.add((engine, self._profile.provider_for(engine)))
        self._faults = faults
        for place in [place for place in self._watching if place not in wanted or len(self._whole_names) > named]:
            self._watching.pop(place).cancel()
        for place in wanted - self._watching.keys():
            self._watching[place] = self._group.create_task(self._watch(*place))
        return list(faults.values())

    def stop(self) -> None:
        for task in (*self._watching.values(), *self._refreshing.values()):
            task.cancel()

    async def _watch(self, engine: str, provider: Provider) -> None:
        async def sealing_key(_: str) -> SealingKey:
            """Requests that come together share one look at the card."""
            if (task := self._refreshing.get(provider.name)) is None or task.done():
                task = self._group.create_task(self._profile.refresh([provider.name], self._key))
                self._refreshing[provider.name] = task
            await asyncio.shield(task)
            return self._profile.pinned_sealing_key(engine)

        policy = self._policy.with_whole_names(self._profile.person, self._whole_names)
        while True:
            try:
                async with self._profile.client(self._key, provider) as gateway:
                    agent = Agent(policy, self._profile.name, self._key, gateway, provider.gateway, sealing_key)
                    await agent.watch(engine, _MOST_WAITING)
            except Exception as error:  # whatever one provider sends, the others are still served
                _log.warning("the gateway cannot be used", engine=engine, detail=type(error).__name__)
            await asyncio.sleep(_PAUSE_AFTER_NONSENSE)


@asynccontextmanager
async def watching_providers(policy: Policy, profile: MemberProfile, key: SigningKey) -> AsyncIterator[None]:
    await profile.refresh(key=key)
    async with asyncio.TaskGroup() as group:
        watchers = _Watchers(policy, profile, key, group)
        faults = watchers.adjust()
        is_all_known = all(provider.engines is not None for provider in profile.membership.providers.values())
        if not (is_all_known and len(faults) == len({rule.engine for rule in policy.approve})):
            following = group.create_task(watchers.follow())
            yield
            following.cancel()
            watchers.stop()
            return
    raise InputError(f"the policy names no engine that can be watched: {faults[0]}")
