"""Six links in Biscuit, Tenuo and pymacaroons: each token as text, and a function that reads and authorises it.

Each link repeats the six actions, or the nearest thing that the format has, and an expiry. Every function raises
unless it allows.
"""

import secrets
import time
from collections.abc import Callable
from datetime import UTC, datetime, timedelta

import biscuit_auth
import pymacaroons
import tenuo

from benchmarks.site import ACTIONS, DEPTH

Peer = tuple[str, Callable[[str], object]]


def biscuit() -> Peer:
    root, values = biscuit_auth.KeyPair(), {"actions": set(ACTIONS), "end": datetime.now(UTC) + timedelta(days=1)}
    check = "check if operation($o), time($t), {actions}.contains($o), $t < {end};"
    token = biscuit_auth.BiscuitBuilder(f'right("ruote", "billing"); {check}', values).build(root.private_key)
    for _ in range(DEPTH - 1):
        token = token.append(biscuit_auth.BlockBuilder(check, values))
    text, public = token.to_base64(), root.public_key
    policy = biscuit_auth.Policy('allow if right("ruote", "billing")')
    limits = biscuit_auth.AuthorizerBuilder().limits()
    limits.max_time = timedelta(seconds=1)  # by default it gives up after a millisecond, as on a busy machine

    def authorise(action: str) -> object:
        builder = biscuit_auth.AuthorizerBuilder("operation({action});", {"action": action})
        builder.set_time()
        builder.add_policy(policy)
        builder.set_limits(limits)
        return builder.build(biscuit_auth.Biscuit.from_base64(text, public)).authorize()

    return text, authorise


def warrants() -> Peer:
    keys, rights = [tenuo.SigningKey.generate() for _ in range(DEPTH + 1)], {action: {} for action in ACTIONS}
    chain = [tenuo.Warrant.issue(keys[0], rights, 86_400, keys[1].public_key)]
    for hop in range(1, DEPTH):
        chain.append(chain[-1].attenuate(rights, keys[hop], holder=keys[hop + 1].public_key))
    text = tenuo.encode_warrant_stack(chain)
    authorizer = tenuo.Authorizer(trusted_roots=[keys[0].public_key])
    # Tenuo insists on a proof of the holder's key. Checking it is timed; making it is not.
    proof = bytes(chain[-1].sign(keys[-1], "inspect", {}, int(time.time())))
    return text, lambda action: authorizer.check_chain(tenuo.decode_warrant_stack_base64(text), action, {}, proof)


def macaroon() -> Peer:
    key = secrets.token_hex(32)
    token = pymacaroons.Macaroon(location="ruote", identifier="billing", key=key, version=pymacaroons.MACAROON_V2)
    for _ in range(DEPTH):
        token.add_first_party_caveat(f"{int(time.time()) + 86_400} {' '.join(ACTIONS)}")
    text = token.serialize()

    def authorise(action: str) -> object:
        verifier = pymacaroons.Verifier()
        verifier.satisfy_general(lambda caveat: time.time() < int(caveat.split()[0]) and action in caveat.split())
        return verifier.verify(pymacaroons.Macaroon.deserialize(text), key)

    return text, authorise


def all_peers() -> dict[str, Peer]:
    peers = {"biscuit": biscuit(), "tenuo": warrants(), "pymacaroons": macaroon()}
    for name, (_, authorise) in peers.items():
        try:
            authorise("deploy")
        except Exception:  # noqa: S112
            continue
        raise SystemExit(f"{name} allowed what its token does not grant, so its time would mean nothing")
    return peers
