"""The verifier by itself, beside bare cryptography and the peers."""

import functools
import os
import time
from collections.abc import Callable

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from nacl.bindings import crypto_scalarmult, crypto_sign_open

from benchmarks.measuring import Run, ratio, spread, spreads
from benchmarks.peers import all_peers
from benchmarks.site import DEPTH, Site, new_site
from perpro import Condition, OnlyInstances, Revocations, Verifier, Voucher
from perpro._core import direct
from perpro._core.chain import Chain, SignedLink
from perpro._core.keys import material_of
from perpro._core.link import Link, digest_of
from perpro._core.memory import Memory
from perpro._core.principals import Principals
from perpro._core.rosters import Rosters
from perpro._core.sealing import _unfold
from perpro._files.changes import FilesRead, note_reading

ROUNDS, IN_A_ROW = 500, 5
_CAVEATS = (OnlyInstances(["bill-1", "bill-2"]), Condition("amount", at_most=10_000))


def decider(site: Site, holder: Voucher) -> Callable[[Verifier, str], object]:
    """All that a sidecar checks for a request: the trust file's stamp, the secret and the eight steps."""
    credentials, trust_file, files = site.credentials(holder), str(site.folder / "trust.toml"), FilesRead()
    revocations = Revocations(("manager", f"revoked-{number}") for number in range(10))
    with files.noting():
        note_reading(trust_file)

    def decide(verifier: Verifier, token: str) -> object:
        if files.has_changed(trust_file) or not verifier.trust.authenticate(credentials):
            raise SystemExit("the trust file changed, or the secret was refused")
        return verifier.verify(
            token,
            presenter=credentials.principal,
            workflow="billing",
            action="inspect",
            instance="bill-1",
            now=time.time(),
            revocations=revocations,
        ).require()

    return decide


def _primitives(site: Site, chain: list[Voucher]) -> dict[str, Callable[[], object]]:
    """The chain's own six signatures and five key agreements, with all decoding done beforehand."""
    links = [Link.parse(voucher.token) for voucher in chain]
    signed = [
        (k.signature, k.token.rpartition(".")[0].encode(), material_of(site.keys[k.unverified.issuer]).ed25519)
        for k in links
    ]
    joined = [(signature + message, key) for signature, message, key in signed]
    loaded = [(Ed25519PublicKey.from_public_bytes(key), signature, message) for signature, message, key in signed]
    private, others = X25519PrivateKey.generate(), [X25519PrivateKey.generate().public_key() for _ in links[1:]]
    scalar, points = os.urandom(32), [other.public_bytes_raw() for other in others]
    return {
        "signatures, libsodium": lambda: [crypto_sign_open(both, key) for both, key in joined],
        "signatures, OpenSSL": lambda: [key.verify(signature, message) for key, signature, message in loaded],
        "agreements, libsodium": lambda: [crypto_scalarmult(scalar, point) for point in points],
        "agreements, OpenSSL": lambda: [private.exchange(other) for other in others],
    }


def _stages(site: Site, chain: list[Voucher]) -> dict[str, Callable[[], object]]:
    """The parts of a first sight, each by itself."""
    links, private = [Link.parse(voucher.token) for voucher in chain], [material_of(site.sealing).x25519]
    seals = [link.sealed.partition("~") for link in links[1:]]
    opened = [(direct.decrypt(seal, private), rest) for seal, _, rest in seals]
    keys = [site.trust.principals[link.unverified.issuer].keys for link in links]
    signed = [SignedLink.of(digest_of(link.token), link.unverified) for link in reversed(links)]
    principals = Principals(site.trust, Rosters())
    return {
        "stage: checking signatures": lambda: list(map(Link.is_signed_by, links, keys)),
        "stage: opening seals": lambda: [direct.decrypt(seal, private) for seal, *_ in seals],
        "stage: reading links": lambda: (Link.parse(chain[-1].token), [_unfold(*parts) for parts in opened]),
        "stage: remembering": lambda: (
            [digest_of(link.token) for link in links],
            Memory(1 << 20, principals).remember(signed, "acme"),
            Chain(signed, "acme"),
        ),
    }


async def measure(run: Run) -> None:
    with new_site() as site:
        chain, restricted, peers = site.chain(), site.chain(caveats=_CAVEATS)[-1].token, all_peers()
        plain, decide, seasoned = chain[-1].token, decider(site, chain[-1]), site.verifier()
        leaves = [site.child(chain[-2]).token for _ in range(run.count(ROUNDS) * IN_A_ROW)]
        empty = [site.verifier() for _ in range(2 * len(leaves))]
        for token in (plain, restricted):
            decide(seasoned, token)
        times = await run.interleave(
            "Verifying, beside the peers",
            ROUNDS,
            {
                **_primitives(site, chain),
                **_stages(site, chain),
                "first sight": lambda: decide(empty.pop(), plain),
                "first sight, two caveats": lambda: decide(empty.pop(), restricted),
                "new leaf": lambda: decide(seasoned, leaves.pop()),
                "seen before": lambda: decide(seasoned, plain),
                "seen before, two caveats": lambda: decide(seasoned, restricted),
                **{name: functools.partial(authorise, "inspect") for name, (_, authorise) in peers.items()},
            },
            in_a_row=IN_A_ROW,
        )
    fastest = [
        min((found for name, found in times.items() if name.startswith(kind)), key=lambda one: spread(one)["median"])
        for kind in ("signatures", "agreements")
    ]
    times["floor"] = [sum(pair) for pair in zip(*fastest, strict=True)]
    run.at_most("First sight / floor", times["first sight"], times["floor"], 1.35)
    run.at_most("First sight with two caveats / floor", times["first sight, two caveats"], times["floor"], 1.5)
    run.at_most("Seen before / Biscuit", times["seen before, two caveats"], times["biscuit"], 0.1)
    run.at_most("New leaf / first sight", times["new leaf"], times["first sight"], 0.4)
    run.figures["verifying"] = {
        "depth": DEPTH,
        "microseconds": spreads(times),
        "first sight / Biscuit": ratio(times["first sight"], times["biscuit"]),
        "bytes": {"perpro": len(plain), **{name: len(text) for name, (text, _) in peers.items()}},
    }
