"""What the gateway needs from a kind of engine. See `adapters/` for the kinds there are."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar

from pydantic import AfterValidator, Field, ValidationInfo, field_validator

from perpro import Credentials, InputError, State, Step, Task
from perpro._clients.urls import check_url
from perpro._core.addresses import check_sidecar_address, require_https
from perpro._core.credentials import basic_authorization
from perpro._files.settings import FilePath, Name, Seconds, Table
from perpro._files.text import read_secret
from perpro._service.tls import MutualTlsConfig
from perpro_gateway.adapters.engine_http import EngineError, EngineHttp

Variables = Mapping[str, Any]
"""JSON values. A fraction is a float, or a `Decimal` if a float would round it."""

VOUCHERS_VARIABLE = "perpro_vouchers"
"""Where a process finds the vouchers that were handed to it."""


class EngineSettings(Table):
    """One table under `engines`. An adapter may subclass it to take more keys."""

    kind: str
    url: Annotated[str, AfterValidator(check_url)]
    tls: MutualTlsConfig | None = None
    sidecar: str
    sidecar_secret_file: FilePath | None = None
    definitions: dict[Name, FilePath] = {}
    timeout: Annotated[Seconds, Field(ge=1, le=60)] = 10
    sidecar_timeout: Annotated[Seconds, Field(ge=1, le=15)] = 5

    @field_validator("tls")
    @classmethod
    def _covers_the_engine(cls, tls: MutualTlsConfig | None, info: ValidationInfo) -> MutualTlsConfig | None:
        try:
            require_https(info.data.get("url", "https://faulty"))
        except InputError:
            raise InputError("with tls, the engine's url must be https too") from None
        return tls

    @field_validator("sidecar")
    @classmethod
    def _is_local_or_encrypted(cls, address: str, info: ValidationInfo) -> str:
        check_sidecar_address(address, encrypted=info.data.get("tls", "faulty") is not None)
        return address


@dataclass(frozen=True, slots=True)
class Instance:
    """What the gateway remembers of an activation, as an adapter needs it."""

    id: str
    ref: str
    """The engine's own name for it, as `start` gave it."""
    state: State
    variables: Variables
    """The last ones seen."""
    given: Sequence[tuple[str, Any]] = ()
    """For `report`: the (name, value) pairs sent since then, newest first. A signal's value has an empty name."""


@dataclass(frozen=True, slots=True)
class Report:
    steps: Sequence[Step]
    variables: Variables
    has_ended: bool = False
    """Set it if the variables are worked out from what remains of an ended instance, for which `given` matters."""


@dataclass(frozen=True, slots=True)
class News:
    refs: Collection[str]
    """The instances that may have changed. Every one that has completed is among them."""
    cursor: str
    """For the next call. It is stored, holds no value, and should stay the same while nothing changes."""
    has_more: bool = False
    """Set it to be asked again at once."""


@dataclass(frozen=True, slots=True)
class Glance:
    state: State | None
    """What `state` would give, or None if the engine cannot tell that for many instances at once."""
    mark: str = ""
    """Short, and different whenever the steps are, as far as the engine can tell. It is stored, and holds no value."""


class Adapter(ABC):
    """Speaks one engine's protocol. It decides nothing about rights, tenants or allowed states.

    Raise `InputError` for what the caller got wrong, and `EngineError` for what the engine did.
    """

    Settings: ClassVar[type[EngineSettings]] = EngineSettings

    actions: ClassVar[frozenset[str]] = frozenset({"start", "get", "inspect", "abort", "deploy", "undeploy"})
    """What the engine can do. Add `pause`, `resume`, `complete` or `signal` along with their methods."""

    usual_user: ClassVar[str] = "perpro"
    """The account that a new provider's folder names, if `Settings` has one and the operator names no other."""

    orders_by_http: ClassVar[bool] = False
    """Set it if only `http.send`, with a method other than GET, ever changes an instance. A failure before such a
    request is then known to have had no effect."""

    def __init__(self, settings: EngineSettings, http: EngineHttp) -> None:
        self.http = http
        self.definitions: Mapping[str, Any] = {}
        """The operator's, by workflow, once checked. A tenant that has deployed none of its own runs these."""

    @abstractmethod
    async def ping(self) -> None:
        """Return if the engine is up."""

    @abstractmethod
    def check_definition(self, definition: Any, provided: Any) -> None:
        """Refuse a definition that is unsafe or makes no sense. `provided` is the operator's, or None."""

    async def deploy(self, definition: Any) -> None:  # noqa: B027 (an engine may have nothing to do here)
        """Make a checked definition ready to be started."""

    def check_variables(self, variables: Variables) -> None:  # noqa: B027
        """Refuse variables that the engine would drop, or treat as anything but data."""

    def keeps_name(self, result: str) -> bool:
        """Whether a task's result of this name can only end up in the variable of the same name."""
        return False

    def variable_of_signal(self, signal: str) -> str | None:
        """The only variable in which this signal's value can end up, if that is known."""
        return None

    @abstractmethod
    async def start(
        self, activation_id: str, definition: Any, variables: Variables, vouchers: Sequence[str]
    ) -> tuple[str, State]:
        """Start an instance, marked so that `find` can find it. Give its ref and its state."""

    @abstractmethod
    async def find(self, activation_id: str) -> str | None:
        """The ref of an instance whose `start` got no answer, if it was started after all."""

    @abstractmethod
    async def state(self, instance: Instance) -> State: ...

    @abstractmethod
    async def report(self, instance: Instance) -> Report | None:
        """Steps and variables, or None if the engine has nothing on the instance."""

    async def look(self, instance: Instance) -> tuple[State, Report | None]:
        """`state`, and `report` unless that is an end. Override it if both take fewer requests together."""
        state = await self.state(instance)
        return state, None if state in (State.COMPLETED, State.ABORTED) else await self.report(instance)

    async def news(self, cursor: str) -> News | None:
        """What has changed since `cursor`, which is empty at first. With None, each instance is looked at in turn."""
        return None

    async def glance(self, instances: Sequence[Instance]) -> Mapping[str, Glance] | None:
        """Up to 200 instances, which have no variables, in a few requests. With None, `state` is used.

        It is by their ids. Leave out one whose completion `news` may miss, and it is looked at in turn.
        """
        return None

    @abstractmethod
    async def abort(self, instance: Instance) -> bool:
        """False if the instance had ended already."""

    async def release(self, instance: Instance) -> bool:
        """Let go of an instance whose end is on record. False if the engine still has it, to be called again."""
        return True

    async def pause(self, instance: Instance) -> bool | None:
        """False if the instance had ended already. So it is with `resume`."""
        raise NotImplementedError

    async def resume(self, instance: Instance) -> bool | None:
        raise NotImplementedError

    async def tasks(self, instance: Instance) -> list[Task]:
        raise NotImplementedError

    async def complete(self, instance: Instance, task_id: str, variables: Variables) -> bool:
        """False if this instance has no such task. An id from another instance must not work."""
        raise NotImplementedError

    async def signals(self, instance: Instance) -> list[str]:
        raise NotImplementedError

    async def signal(self, instance: Instance, name: str, value: Any) -> None:
        raise NotImplementedError


class BpmnSettings(EngineSettings):
    user: Name
    password_file: FilePath
    plain_results: list[Name] = []
    signal_variables: dict[Name, Name] = {}


class BpmnAdapter(Adapter):
    """For a BPMN engine that takes a password, and carries out each order in one transaction.

    BPMN can map a result or a signal's value to any variable. Only the operator can say that it does not.
    """

    Settings: ClassVar[type[EngineSettings]] = BpmnSettings
    actions = Adapter.actions | {"complete", "signal"}
    orders_by_http = True

    def __init__(self, settings: BpmnSettings, http: EngineHttp) -> None:
        super().__init__(settings, http)
        self.plain_results = settings.plain_results
        self._signal_variables = settings.signal_variables
        credentials = Credentials(settings.user, read_secret(settings.password_file))
        http.headers["Authorization"] = basic_authorization(credentials)

    def keeps_name(self, result: str) -> bool:
        return result in self.plain_results

    def variable_of_signal(self, signal: str) -> str | None:
        return self._signal_variables.get(signal)


def rolled_back(when: str) -> EngineError:
    message = f"The process failed {when}. Check the values, then tell the engine's operator."
    return EngineError(502, "engine_error", message, had_no_effect=True)
