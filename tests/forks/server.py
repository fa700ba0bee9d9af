"""Runs each `perpro` command in a process of its own, forked from one that has already imported everything.

The tests run hundreds of commands and services, and imports would take most of their processor time.
`client.py` stands on the PATH as `perpro`. A test of how the command starts or stops must run the installed one.
"""

import fcntl
import gc
import importlib
import marshal
import os
import pkgutil
import signal
import socket
import socketserver
import sys
import traceback
from pathlib import Path

from perpro_cli.__main__ import main

_PACKAGES = ("perpro", "perpro_cli", "perpro_sidecar", "perpro_gateway", "perpro_engines")
# These are imported on first use.
_LIBRARIES = ("aiosqlite", "sqlalchemy.dialects.postgresql", "sqlalchemy.dialects.sqlite", "typer.rich_utils")


class Server(socketserver.ForkingMixIn, socketserver.UnixStreamServer):
    def finish_request(self, request, _address):
        """In the child: take over the client's streams, folder and environment, and tell it our pid and status."""
        _, (*streams, lifeline), _, _ = socket.recv_fds(request, 1, 4)
        _die_with(lifeline)
        for number, stream in enumerate(streams):
            os.dup2(stream, number)
            os.close(stream)
        client, sys.argv, folder, environment, umask = marshal.load(request.makefile("rb"))  # noqa: S302
        (link := Path(self.server_address).with_name(f"{client}.pid")).unlink(missing_ok=True)
        link.symlink_to(str(os.getpid()))
        os.chdir(folder)
        os.umask(umask)
        os.environ.clear()
        os.environ.update(environment)
        request.sendall(b"%d\n" % os.getpid())
        request.sendall(b"%d\n" % _status_of_command())
        os._exit(0)


def _die_with(pipe):
    """The kernel kills this process when the pipe's other end closes, even if it is stopped or busy."""
    fcntl.fcntl(pipe, fcntl.F_SETOWN, os.getpid())
    fcntl.fcntl(pipe, fcntl.F_SETSIG, signal.SIGKILL)
    fcntl.fcntl(pipe, fcntl.F_SETFL, os.O_ASYNC)


def _status_of_command():
    try:
        main()
    except SystemExit as ending:
        return ending.code or 0
    except BaseException:
        traceback.print_exc()
        return 70  # not 1, which is a denial
    finally:
        sys.stdout.flush()
        sys.stderr.flush()
    return 0


def _import_everything():
    for package in map(importlib.import_module, _PACKAGES):
        for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            if not module.name.endswith(".alembic.env"):  # importing that one runs a migration
                importlib.import_module(module.name)
    for library in _LIBRARIES:
        importlib.import_module(library)


if __name__ == "__main__":
    gc.disable()
    _import_everything()
    gc.freeze()
    gc.enable()
    _, home, sys.executable = sys.argv
    with Server(f"{home}/socket", None) as server:
        print("listening", flush=True)
        server.serve_forever()
