"""An atheris target: bytes as a voucher, as signed claims, as a seal's plaintext or as edits to a good chain.

Whatever comes in, a decision must come out, and nothing but the good chain may be allowed. Plain mutation never
gets past a signature or a seal, so the target signs and seals for the fuzzer, as a dishonest holder could.
"""

import sys
from unittest.mock import patch

import atheris

with atheris.instrument_imports(include=["perpro._core"]):
    from perpro._core import direct, jose
    from perpro._core.encoding import b64decode, b64encode
    from perpro._core.keys import material_of
    from perpro._core.link import Link
from tests.sdk.tampering import Subject

GOOD = Subject("default")
LEAF, SEALING = Link.parse(GOOD.token), GOOD.world.sealing
FIRST_SEAL, REST = GOOD.sealed.split("~")
FOLDED = direct.decrypt(FIRST_SEAL, [material_of(SEALING).x25519])
ROOT = Link.parse(GOOD.root).payload.replace(b"accountant", b"clerk")
CAVEATS = (
    b',"caveats":[{"type":"approval","actions":["inspect"],"approvers":["a"],'
    b'"unless":[{"type":"variable","variable":"a.b","at_most":"1.5"}]},{"type":"instances","ids":["a"]}]}'
)


def _edited(original: bytes, data: atheris.FuzzedDataProvider) -> bytes:
    for _ in range(data.ConsumeIntInRange(1, 3)):
        at, cut = data.ConsumeIntInRange(0, min(len(original), 4_095)), data.ConsumeIntInRange(0, 40)
        original = original[:at] + data.ConsumeBytes(data.ConsumeIntInRange(0, 40)) + original[at + cut :]
    return original


def _signed(header: bytes, payload: bytes, issuer: str) -> str:
    message = f"{b64encode(header)}.{b64encode(payload)}"
    return f"{message}.{b64encode(jose.sign(message.encode(), GOOD.world.keys[issuer]))}"


def _require(holds: bool, what: str) -> None:
    if not holds:
        raise AssertionError(what)


def _both_ways_agree(header: bytes, payload: bytes) -> None:
    if direct.read_link(header, payload) is not None:
        with patch.object(direct, "read_link", lambda *_: None):
            general = Link.from_parts(header, payload, b"")
        _require(general == Link.from_parts(header, payload, b""), "the direct path reads a link differently")


def one_input(raw: bytes) -> None:
    data = atheris.FuzzedDataProvider(raw)
    match data.ConsumeIntInRange(0, 4):
        case 0:
            token = _edited(GOOD.token.encode(), data).decode(errors="surrogateescape")
            _require(token == GOOD.token or GOOD.refuses(token), "an edited token is allowed")
        case 1:  # by someone who holds nothing
            header, payload = (
                _edited(part, data) if data.ConsumeBool() else part for part in (LEAF.header, LEAF.payload)
            )
            _both_ways_agree(header, payload)
            _require(GOOD.refuses(_signed(header, payload, "mallory")), "a stranger's link is allowed")
        case 2:  # by an owner, who may sign anything
            _both_ways_agree(LEAF.header, payload := _edited(ROOT[:-1] + CAVEATS if data.ConsumeBool() else ROOT, data))
            GOOD.decide(_signed(LEAF.header, payload, "manager"))
        case 3:
            folded = _edited(FOLDED, data)
            token = GOOD.under(f"{jose.encrypt(folded, SEALING)}~{REST}")
            is_the_same = folded.rstrip(b"\0") == FOLDED.rstrip(b"\0")  # padding may be of any whole blocks
            _require(is_the_same or GOOD.refuses(token), "a changed ancestor is allowed")
        case 4:
            header, dot, rest = FIRST_SEAL.partition(".")
            seal = b64encode(_edited(b64decode(header), data)) + dot + rest
            _require(seal == FIRST_SEAL or GOOD.refuses(GOOD.under(f"{seal}~{REST}")), "a changed seal is allowed")


if __name__ == "__main__":
    atheris.Setup(sys.argv, one_input)
    atheris.Fuzz()
