"""Who takes part in each sample federation."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

ScenarioName = Literal["billing", "factoring"]
DemoName = Literal["billing", "factoring", "companies"]


@dataclass(frozen=True, slots=True)
class SampleEngine:
    name: str
    kind: Literal["ruote", "jbpm"]
    organisation: str
    workflow: str
    """Also the folder of `perpro_engines/samples` that has its definition."""
    owners: tuple[str, ...]
    operators: tuple[str, ...] = ()
    acts_for: tuple[str, ...] = ()

    @property
    def principal(self) -> str:
        return f"{self.name}-engine"


@dataclass(frozen=True, slots=True)
class Scenario:
    people: Mapping[str, str]
    """Name to organisation."""
    engines: tuple[SampleEngine, ...]
    agents: Mapping[str, str] = field(default_factory=dict)
    """Whose renewal agent runs, and with which rules."""


_MANAGERS = ("manager", "globex-manager")

SCENARIOS: Mapping[ScenarioName, Scenario] = {
    "billing": Scenario(
        people={
            "manager": "acme",
            "accountant": "acme",
            "clerk": "acme",
            "globex-manager": "globex",
            "operator": "billing-provider",
            "courier-operator": "courier",
        },
        engines=(
            SampleEngine("jbpm", "jbpm", "acme", "accounting", ("manager",), acts_for=("accountant",)),
            SampleEngine("ruote", "ruote", "billing-provider", "billing", _MANAGERS, operators=("operator",)),
            SampleEngine("courier", "jbpm", "courier", "delivery", _MANAGERS, operators=("courier-operator",)),
        ),
    ),
    "factoring": Scenario(
        people=dict.fromkeys(("manager", "accountant", "treasurer", "clerk", "assistant"), "buyer"),
        engines=(
            SampleEngine("buyer", "jbpm", "buyer", "purchase", ("manager",), acts_for=("manager",)),
            SampleEngine("financier", "ruote", "financier", "factoring", ("manager",)),
            SampleEngine("supplier", "jbpm", "supplier", "offer", ("manager",)),
        ),
        agents={
            "manager": """\
[[approve]]
subjects = ["buyer-engine"]
engine = "financier"
workflow = "factoring"
actions = ["inspect"]
valid_for = "1d"
total = "90d"
"""
        },
    ),
}
