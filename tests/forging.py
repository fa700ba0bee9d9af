"""What a holder can sign with her own key, if she ignores the library's manners."""

import time

from perpro import Voucher
from tests import minting


def child(fed, parent, subject, *, signer=None, **changes):
    """A child of `parent` with whatever claims are given. `signer` names whose key file to use."""
    held = parent.unverified
    members = {"iat": int(time.time()), "exp": held.expires_at, "actions": list(held.actions), **changes}
    sealed = minting.fold(parent.token, fed.sealing_key(held.engine))
    claims = minting.claims(held.subject, subject, wei=held.engine, wfi=held.workflow, parent=sealed, **members)
    return Voucher(minting.sign(claims, fed.key(signer or held.subject)))


def held_by(*names):
    return [{"type": "held_by", "principal": name} for name in names]


def share_key(fed, name, of):
    """Enrol `name` with the key of another."""
    fed.edit_trust({"principals": {name: {"keys": [f"principals/{of}/key.pub.jwk"]}}})
