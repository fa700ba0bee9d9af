"""The commands that back up and restore a PostgreSQL database. None shows a password."""

import shlex
import time
from pathlib import Path
from urllib.parse import quote, unquote, urlsplit


def backup_steps(url: str, out: Path) -> list[str]:
    """The shell makes the file, so that it is private and replaces none."""
    dump = shlex.join(["pg_dump", "--format=custom", f"--dbname={_shown(url)}"])
    return [f"(umask 077; set -C; {dump} > {shlex.quote(str(out))})"]


def restore_steps(url: str, backup: Path) -> list[str]:
    """Into a new database, which then takes the name of the old. The services can run meanwhile."""
    parts, stamp = urlsplit(url), time.strftime("%Y%m%d%H%M%S", time.gmtime())
    name = unquote(parts.path.removeprefix("/") or parts.username or "DATABASE")
    new, old = f"{name[:30]}_restored_{stamp}", f"{name[:30]}_replaced_{stamp}"

    def psql(*statements: str) -> str:
        options = ["--set=ON_ERROR_STOP=1", f"--dbname={_shown(url, 'postgres')}"]
        return shlex.join(["psql", *options, *(part for statement in statements for part in ("-c", statement))])

    steps = [
        # Under the old one's later name at first, so that steps which are pasted twice fail before they close anything.
        psql(f"CREATE DATABASE {_identifier(old)}", f"ALTER DATABASE {_identifier(old)} RENAME TO {_identifier(new)}"),
        shlex.join(["pg_restore", "--single-transaction", "--no-owner", f"--dbname={_shown(url, new)}", str(backup)]),
        psql(
            f"ALTER DATABASE {_identifier(name)} ALLOW_CONNECTIONS false",
            f"SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE datname = $name${name}$name$",  # noqa: S608
            f"ALTER DATABASE {_identifier(name)} RENAME TO {_identifier(old)}",
            f"ALTER DATABASE {_identifier(new)} RENAME TO {_identifier(name)}",
            f"ALTER DATABASE {_identifier(old)} ALLOW_CONNECTIONS true",
        ),
    ]
    return [" && \\\n  ".join(steps)]  # as one, or an empty database would be swapped in after a restore that failed


def _shown(url: str, database: str | None = None) -> str:
    parts = urlsplit(url)
    user, hosts = f"{parts.username}@" if parts.username else "", parts.netloc.rpartition("@")[2]
    options = "&".join(one for one in parts.query.split("&") if one and "password" not in unquote(one).lower())
    path = parts.path if database is None else f"/{quote(database, safe='')}"
    return f"postgresql://{user}{hosts}{path}{'?' if options else ''}{options}"


def _identifier(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'
