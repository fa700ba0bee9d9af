"""Everything that the gateway can be asked to do.

The guard, the links, /rels and the OpenAPI document all read this one table, so what is offered, what
is allowed and what is documented cannot drift apart.
"""

from dataclasses import dataclass
from typing import Generic

from pydantic import BaseModel
from typing_extensions import TypeVar

from perpro import Activation, Deployment, Explanation, InboxItem, Observer, Progress, Revocation, Signal, State, Task
from perpro._clients.records import Balance, HistoryEntry, Holding
from perpro._clients.resources import Enrolment, LostVoucher, Organisation, RosterState, Verdicts
from perpro_gateway.http import bodies, replies

BodyT = TypeVar("BodyT", bound=bodies.Body, default=bodies.Body, covariant=True)


@dataclass(frozen=True, slots=True, eq=False)
class Operation(Generic[BodyT]):
    rel: str
    method: str
    path: str
    title: str
    action: str | None = None
    """What a voucher must grant."""
    states: frozenset[State] | None = None
    """For an operation on one activation: the states in which it can be done."""
    body: type[BodyT] | None = None
    status: int = 200
    reply: type[BaseModel] | None = None
    page: str | None = None
    """For a list: the name under `_embedded` of its items, each a `reply`."""
    item: str | None = None
    """For a list: what follows its path to get one item, which is checked as the list is. It ends with the cursor."""
    is_anonymous: bool = False
    """It takes no credentials, since a sidecar finds them in what it carries."""
    takes_voucher: bool = False
    """It has no action, and comes with a voucher all the same."""
    takes_form: bool = False
    """It is OAuth's: its body is a form, in which the credentials may be."""

    @property
    def item_path(self) -> str | None:
        return self.item and self.path + self.item

    @property
    def cursor_name(self) -> str:
        """The last parameter of `item_path`."""
        return (self.item or "").rpartition("{")[2].removesuffix("}")


_ANY = frozenset(State)
_LIVE = _ANY - {State.COMPLETED, State.ABORTED}
_LAUNCHED = _ANY - {State.PENDING}
_ACTIVE = frozenset({State.ACTIVE})
_ONE = "/activations/{id}"

# fmt: off
START = Operation("process:start", "POST", "/activations", "Start the workflow",
                  "start", body=bodies.Start, status=201, reply=Activation)
LIST = Operation("process:list", "GET", "/activations", "List activations, newest first",
                 "get", reply=Activation, page="activations")
GET = Operation("process:get", "GET", _ONE, "Get the activation",
                "get", _ANY, reply=Activation)
ABORT = Operation("process:abort", "DELETE", _ONE, "Abort the process",
                  "abort", _LIVE, reply=Activation)
PAUSE = Operation("process:pause", "PUT", _ONE + "/pause", "Pause the process",
                  "pause", _ACTIVE, reply=Activation)
RESUME = Operation("process:resume", "PUT", _ONE + "/resume", "Resume the process",
                   "resume", frozenset({State.PAUSED}), reply=Activation)
TASKS = Operation("process:tasks", "GET", _ONE + "/tasks", "List the open tasks",
                  "complete", _ACTIVE, reply=Task, page="tasks", item="/{task}")
COMPLETE = Operation("process:complete", "POST", _ONE + "/tasks/{task}", "Complete the task",
                     "complete", _ACTIVE, bodies.Completion, reply=Activation)
SIGNALS = Operation("process:signals", "GET", _ONE + "/signals", "List the awaited signals",
                    "signal", _ACTIVE, reply=Signal, page="signals", item="/{name}")
SIGNAL = Operation("process:signal", "POST", _ONE + "/signals/{name}", "Send the signal",
                   "signal", _ACTIVE, bodies.SignalValue, reply=Activation)
HISTORY = Operation("process:history", "GET", _ONE + "/history", "List who asked for what, oldest first",
                    "audit", _ANY, reply=HistoryEntry, page="entries", item="/{number}")
EVIDENCE = Operation("process:evidence", "GET", _ONE + "/evidence", "Export the history as evidence",
                     "audit", _ANY)

INSPECT = Operation("progress:get", "GET", "/progress/{id}", "Inspect state, steps and variables",
                    "inspect", _LAUNCHED, reply=Progress)
OBSERVERS = Operation("progress:observers", "GET", "/progress/{id}/observers", "List your observers",
                      "inspect", _LAUNCHED, reply=Observer, page="observers", item="/{observer}")
OBSERVE = Operation("progress:observe", "POST", "/progress/{id}/observers", "Have progress posted to a URL",
                    "inspect", _LAUNCHED & _LIVE, bodies.Subscription, status=201, reply=Observer)
UNOBSERVE = Operation("progress:unobserve", "DELETE", "/progress/{id}/observers/{observer}", "Remove the observer",
                      "inspect", _LAUNCHED, status=204)

DEPLOY = Operation("deployment:create", "POST", "/deployments", "Deploy a definition",
                   "deploy", body=bodies.Definition, status=201, reply=Deployment)
DEPLOYMENTS = Operation("deployment:list", "GET", "/deployments", "List deployments, newest first",
                        "deploy", reply=Deployment, page="deployments")
DEPLOYMENT = Operation("deployment:get", "GET", "/deployments/{id}", "Get the deployment",
                       "deploy", reply=Deployment)
REDEPLOY = Operation("deployment:update", "PUT", "/deployments/{id}", "Replace the definition",
                     "deploy", body=bodies.Definition, reply=Deployment)
UNDEPLOY = Operation("deployment:delete", "DELETE", "/deployments/{id}", "Remove the deployment",
                     "undeploy", status=204)

DELIVER = Operation("voucher:deliver", "POST", "/delegations", "Put a voucher in its subject's inbox",
                    body=bodies.OneVoucher, status=201, reply=replies.Status)
REVOKE = Operation("voucher:revoke", "POST", "/revocations", "Revoke vouchers and their descendants",
                   body=bodies.Revoking, status=201, reply=replies.Revoked)
REVOCATIONS = Operation("voucher:revocations", "GET", "/revocations", "List your revocations, oldest first",
                        reply=Revocation, page="revocations", item="/{engine}/{id}")
RENEW = Operation("voucher:renew", "POST", "/renewals", "Ask for more time",
                  body=bodies.OneVoucher, status=202, reply=replies.Requested)
INBOX = Operation("voucher:inbox", "GET", "/inbox", "List your inbox, oldest first",
                  reply=InboxItem, page="items", item="/{engine}/{id}")
WATCH = Operation("voucher:watch", "GET", "/inbox/{engine}/stream", "Follow your inbox as server-sent events")
ACKNOWLEDGE = Operation("voucher:acknowledge", "DELETE", "/inbox/{engine}/{id}", "Remove the item",
                        status=204)
APPROVE = Operation("voucher:approve", "POST", "/inbox/{engine}/{id}/approve", "Approve the request",
                    body=bodies.Answer, status=204)
DECLINE = Operation("voucher:decline", "POST", "/inbox/{engine}/{id}/decline", "Decline the request",
                    status=204)
VERIFY = Operation("voucher:verify", "POST", "/verifications", "See how requests of yours would be decided",
                   body=bodies.Batch, reply=Verdicts)
EXPLAIN = Operation("voucher:explain", "POST", "/explanations", "As an operator, see a chain and what fails",
                    body=bodies.Question, reply=Explanation)
ME = Operation("voucher:me", "GET", "/me", "See who you are at each engine, and what you own",
               reply=Enrolment, page="engines", item="/{engine}")
LOST = Operation("voucher:lost", "GET", "/engines/{engine}/lost-vouchers", "List what you sent under a lost key",
                 reply=LostVoucher, page="vouchers", item="/{id}")
TOTALS = Operation("voucher:totals", "GET", "/totals", "See what is left of your voucher's totals",
                   reply=Balance, page="totals", item="/{position}", takes_voucher=True)
HOLDINGS = Operation("voucher:holdings", "GET", "/engines/{engine}/holdings", "List who holds what you issued",
                     reply=Holding, page="holdings", item="/{id}")
REVOKE_HOLDING = Operation("voucher:revoke-holding", "DELETE", "/engines/{engine}/holdings/{id}",
                           "Revoke the voucher and its descendants", status=204)

PUBLISH = Operation("roster:publish", "POST", "/rosters", "Publish your organisation's roster at every engine",
                    body=bodies.OneRoster, reply=RosterState, is_anonymous=True)
ROSTER = Operation("roster:check", "GET", "/rosters/{organisation}/{id}", "See where a roster is in force",
                   reply=RosterState, is_anonymous=True)
ORGANISATIONS = Operation("roster:organisations", "GET", "/engines/{engine}/organisations",
                          "As an operator, list the admitted organisations",
                          reply=Organisation, page="organisations", item="/{name}")

INTROSPECT = Operation("oauth:introspect", "POST", "/oauth/introspect", "Introspect a voucher (RFC 7662)",
                       reply=replies.Introspection, takes_form=True)
REVOKE_TOKEN = Operation("oauth:revoke", "POST", "/oauth/revoke", "Revoke a voucher (RFC 7009)",
                         reply=replies.TokenRevoked, takes_form=True)
# fmt: on

ALL = tuple(value for value in list(globals().values()) if isinstance(value, Operation))

ON_ACTIVATION = (GET, ABORT, PAUSE, RESUME, TASKS, SIGNALS, INSPECT, HISTORY, EVIDENCE)
"""The links that an activation may carry."""

ON_PROGRESS = (*ON_ACTIVATION, OBSERVERS)
"""The links that its progress may carry."""

CHANGES = (START, ABORT, PAUSE, RESUME, COMPLETE, SIGNAL)
"""Each request for one of these gets an entry in its activation's history, and a receipt."""
