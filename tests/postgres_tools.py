"""PostgreSQL's own programs, and a standby, for the server of `tests.postgres`."""

import copy
import os
import subprocess
from contextlib import contextmanager

from perpro_cli.federation.sample import free_ports
from tests.postgres import PASSWORD


def shell(server, line, **options):
    env = {**os.environ, "PATH": f"{server.programs}{os.pathsep}{os.environ['PATH']}", "PGPASSWORD": PASSWORD}
    done = subprocess.run(["sh", "-c", line], env=env, capture_output=True, text=True, check=False, **options)
    assert done.returncode == 0, done.stderr


class Standby:
    def __init__(self, primary):
        self._primary, self._server = primary, copy.copy(primary)
        (self.port,) = free_ports(1)
        self._server.home, self._server.port = primary.home / "standby", self.port

    def catch_up_and_fall_behind(self):
        """It holds all that the primary has now, and is sent nothing more."""
        primary = self._primary
        copying = f"pg_basebackup --checkpoint=fast --no-sync --pgdata=standby/data --dbname={primary.url('postgres')}"
        line = (
            f"{copying} && touch standby/data/standby.signal && echo port={self.port} >> standby/data/postgresql.conf"
        )
        shell(primary, line, cwd=primary.home, user=primary.user)
        self._server.start()

    def promote(self):
        self._server.run("pg_ctl", "promote", "--wait")

    def stop(self):
        if self._server.home.exists():
            self._server.crash()


@contextmanager
def lagging_standby(primary):
    standby = Standby(primary)
    try:
        yield standby
    finally:
        standby.stop()
