"""Narrow, expiring, revocable rights that can be passed on without showing where they came from.

The names listed here and the generated `perpro.v1` are the whole public Python API.
"""

from perpro._clients.gateway import GatewayClient
from perpro._clients.holder import Holder
from perpro._clients.resources import (
    Activation,
    BulkRevocation,
    Check,
    Deployment,
    Explanation,
    HalLink,
    InboxItem,
    Observer,
    Progress,
    Revocation,
    Signal,
    State,
    Step,
    Task,
)
from perpro._clients.sidecar import SidecarClient
from perpro._core.approvals import ApprovalRequest
from perpro._core.caveats import Condition, FourEyes, OnlyInstances
from perpro._core.claims import Claims
from perpro._core.credentials import Credentials
from perpro._core.decision import Decision
from perpro._core.errors import Denied, InputError, PerproError, Reason, ServiceError
from perpro._core.keys import SealingKey, SigningKey
from perpro._core.limits import Limits
from perpro._core.renewal import RenewalRequest
from perpro._core.revocations import Revocations
from perpro._core.trust import Trust
from perpro._core.verifier import Verifier
from perpro._core.voucher import Voucher
from perpro._files.key_files import load_sealing_key, load_signing_key
from perpro._files.trust_file import load_trust
from perpro._issuing import ExpiryClamped, IneffectiveCaveat, delegate, issue, sign_approval, sign_renewal

__all__ = [
    "Activation",
    "ApprovalRequest",
    "BulkRevocation",
    "Check",
    "Claims",
    "Condition",
    "Credentials",
    "Decision",
    "Denied",
    "Deployment",
    "ExpiryClamped",
    "Explanation",
    "FourEyes",
    "GatewayClient",
    "HalLink",
    "Holder",
    "InboxItem",
    "IneffectiveCaveat",
    "InputError",
    "Limits",
    "Observer",
    "OnlyInstances",
    "PerproError",
    "Progress",
    "Reason",
    "RenewalRequest",
    "Revocation",
    "Revocations",
    "SealingKey",
    "ServiceError",
    "SidecarClient",
    "Signal",
    "SigningKey",
    "State",
    "Step",
    "Task",
    "Trust",
    "Verifier",
    "Voucher",
    "delegate",
    "issue",
    "load_sealing_key",
    "load_signing_key",
    "load_trust",
    "sign_approval",
    "sign_renewal",
]
