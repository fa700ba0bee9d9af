"""What a principal may know of the trust file and the rosters: their own entry, and their own organisation's names."""

from collections import defaultdict
from functools import cached_property

from perpro._core.principals import keys_at
from perpro._core.rosters import Member
from perpro._core.verifier import ChainVerifier
from perpro.v1 import voucher_service_pb2 as pb

_MAX_COLLEAGUES = 1_000


class Directory:
    def __init__(self, verifier: ChainVerifier, own_engine: str | None) -> None:
        """`own_engine` is the principal of the engine beside this sidecar."""
        self._trust = verifier.trust
        self._principals = verifier.principals
        self._engine = verifier.engine
        self._own_engine = [own_engine] if own_engine and own_engine in self._trust.principals else []

    def enrolment_of(self, name: str) -> pb.GetEnrolmentResponse:
        principals, workflows = self._principals, self._trust.engines[self._engine].workflows
        organisation, principal = principals.tenant_of(name), principals.get(name)
        (in_file, deputies), roster = self._index, principals.roster_of_tenant(organisation)
        members = roster.members if roster else {}
        engines = {*self._own_engine, *deputies.get(name, ())}
        engines |= {other for other, member in members.items() if member.acts_for and principals.acts_for(other, name)}
        engines -= {name}
        colleagues = sorted({*in_file.get(organisation, ()), *members} - {name} - engines)
        return pb.GetEnrolmentResponse(
            engine=self._engine,
            principal=name,
            organisation=organisation,
            owns=[
                pb.OwnedWorkflow(workflow=title, actions=sorted(workflow.actions))
                for title, workflow in workflows.items()
                if principals.owns(name, self._engine, title)
            ],
            colleagues=colleagues[:_MAX_COLLEAGUES],
            engines=sorted(engines),
            keys=[key.thumbprint for key in keys_at(principal, 0)] if principal else [],
            providers=roster.providers if roster and isinstance(principal, Member) else "",
        )

    @cached_property
    def _index(self) -> tuple[dict[str, list[str]], dict[str, list[str]]]:
        """The first members of each organisation, and who acts for whom. Made when first asked for."""
        members, deputies = defaultdict[str, list[str]](list), defaultdict[str, list[str]](list)
        for name in sorted(self._trust.principals):
            principal = self._trust.principals[name]
            if len(members[principal.organisation]) < 2 * _MAX_COLLEAGUES:
                members[principal.organisation].append(name)
            for person in principal.acts_for:
                deputies[person].append(name)
        return members, deputies
