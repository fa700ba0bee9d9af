"""The keys of a gateway's records. The gateway stores them wrapped, and only this engine's sidecars unwrap them.

A record key has two halves. The gateway is told the first, and seals its own records with it. The second never leaves
the sidecar, which seals witnesses with it. Both outlive a sealing key, since they are wrapped again for each new one.
"""

import os
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

from perpro import InputError, SealingKey, ServiceError
from perpro._core.derived_keys import derive
from perpro._core.encoding import b64decode, b64encode
from perpro._service.at_rest import seal, unseal

_HALF, _MOST_WRAPPINGS = 32, 64


class RecordKey(NamedTuple):
    for_gateway: bytes
    for_witnesses: bytes


class RecordKeys:
    def __init__(self, engine: str, sealing_keys: Sequence[SealingKey]) -> None:
        self._engine = engine
        self._wrapping = {key.thumbprint[:12]: derive(key, "perpro record key 1") for key in sealing_keys}

    def unwrap(self, wrapped: str) -> RecordKey:
        for name, _, text in (part.partition(".") for part in wrapped.split()[:_MOST_WRAPPINGS]):
            with suppress(InputError):
                if name in self._wrapping and (key := unseal(self._wrapping[name], b64decode(text), self._engine)):
                    return RecordKey(key[:_HALF], key[_HALF:])
        message = "No sealing key of the engine opens its records. Have the operator list the earlier one again."
        raise ServiceError(409, "conflict", message)

    def open(self, wrapped: str) -> tuple[RecordKey, str]:
        """A new key for an empty text. Earlier wrappings stay, as another replica may not have the new key yet."""
        key = self.unwrap(wrapped) if wrapped else RecordKey(os.urandom(_HALF), os.urandom(_HALF))
        there = {part.partition(".")[0] for part in wrapped.split()}
        new = [
            f"{name}.{b64encode(seal(wrapping, b''.join(key), self._engine))}"
            for name, wrapping in self._wrapping.items()
            if name not in there
        ]
        return key, " ".join([*new, *wrapped.split()][:_MOST_WRAPPINGS])
