"""An issuer's renewal agent. It runs where the issuer's key is, and needs nothing but the gateway."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from perpro import SigningKey, load_signing_key
from perpro_cli.agent.answers import Agent
from perpro_cli.agent.member_agent import watching_providers
from perpro_cli.agent.policy import Policy
from perpro_cli.principal.member_profile import MemberProfile
from perpro_cli.principal.profile import Profile


@asynccontextmanager
async def run_agent(policy: Policy) -> AsyncIterator[str]:
    """Answer requests for the length of the block. Gives the name of whose inbox it reads."""
    profile = Profile.load(policy.principal)
    if isinstance(profile, MemberProfile):
        watching = watching_providers(policy, profile, _key_of(policy, profile))
    else:
        watching = _watching_gateway(policy, profile)
    async with watching:
        yield f"the inbox of {profile.name}"


@asynccontextmanager
async def _watching_gateway(policy: Policy, profile: Profile) -> AsyncIterator[None]:
    engines = sorted({rule.engine for rule in policy.approve})
    for engine in engines:
        profile.check_engine(engine)
    key = _key_of(policy, profile)
    async with profile.client(key) as gateway:
        agent = Agent(policy, profile.name, key, gateway, profile.gateway, profile.sealing_key)
        async with asyncio.TaskGroup() as group:
            watchers = [group.create_task(agent.watch(engine)) for engine in engines]
            yield
            for watcher in watchers:
                watcher.cancel()


def _key_of(policy: Policy, profile: Profile) -> SigningKey:
    return profile.key() if policy.key is None else load_signing_key(policy.key)
