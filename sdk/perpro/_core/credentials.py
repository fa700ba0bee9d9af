"""A principal's secret, and the hash of it that the trust file holds."""

import base64
import hashlib
import secrets
from dataclasses import KW_ONLY, dataclass, field

from perpro._core.keys import SigningKey
from perpro._core.names import composed

HASH_PATTERN = r"^sha256:[0-9a-f]{64}$"


@dataclass(frozen=True, slots=True)
class Credentials:
    """Who is calling, and what proves it. Given a `key`, a client proves possession and sends nothing else."""

    principal: str
    secret: str = field(default="", repr=False)
    _: KW_ONLY
    key: SigningKey | None = None
    access_token: str = field(default="", repr=False)
    """A JWT from the OpenID provider of the principal's organisation. It is used in place of the secret."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "principal", composed(self.principal))


def basic_authorization(credentials: Credentials) -> str:
    """The value of an Authorization header, in UTF-8 as RFC 7617 offers."""
    return "Basic " + base64.b64encode(f"{credentials.principal}:{credentials.secret}".encode()).decode()


def new_secret() -> str:
    return secrets.token_hex(32)


def hash_secret(secret: str) -> str:
    # Secrets are 256 random bits, so a slow password hash would buy nothing and cost every request.
    return "sha256:" + hashlib.sha256(secret.encode(errors="replace")).hexdigest()
