"""A mock engine's configuration file, and serving one."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from perpro import InputError
from perpro._files.settings import Document, FilePath, Name
from perpro._files.text import read_secret
from perpro._service.http import ListenAddress, serving
from perpro_engines.outsourcing import OutsourcingConfig, outsourcing_for


class EngineConfig(Document):
    kind: Literal["ruote", "jbpm"]
    listen: ListenAddress
    outsourcing: OutsourcingConfig | None = None

    # Ruote
    worker_delay_ms: Annotated[int, Field(ge=0)] = 100

    # jBPM
    repository: FilePath | None = None
    user: Name = "kieserver"
    password_file: FilePath | None = None

    @model_validator(mode="after")
    def _has_what_its_kind_needs(self) -> Self:
        if self.kind == "jbpm" and not (self.repository and self.password_file):
            raise InputError("a jbpm engine needs the keys repository and password_file")
        return self


@asynccontextmanager
async def run_engine(config: EngineConfig) -> AsyncIterator[str]:
    """Serve for the length of the block, and give the address that was bound."""
    async with outsourcing_for(config.outsourcing) as outsourcing:
        # Imported here, so that a Ruote server does not wait for a BPMN library to load.
        if config.kind == "jbpm" and config.repository and config.password_file:
            from perpro_engines.jbpm.api import make_kie_server

            app = make_kie_server(config.repository, config.user, read_secret(config.password_file), outsourcing)
        else:
            from perpro_engines.ruote.api import make_ruote_kit

            app = make_ruote_kit(config.worker_delay_ms / 1000, outsourcing)
        async with serving(app, config.listen) as address:
            yield address
