"""Runs each `perpro` command in a process of its own, forked from one that has already imported everything.

The guides run some hundred commands and services, and imports would take most of their processor time.
`fork_client.py` stands on the PATH as `perpro`. tests/e2e runs the installed command, imports included.
A variable that a library reads when it is imported, such as SSL_CERT_FILE, cannot be set from a page.
"""

import gc
import importlib
import json
import os
import pkgutil
import socket
import socketserver
import sys
import traceback

from perpro_cli.__main__ import main

_PACKAGES = ("perpro", "perpro_cli", "perpro_sidecar", "perpro_gateway", "perpro_engines")
_LIBRARIES = ("aiosqlite", "sqlalchemy.dialects.sqlite", "typer.rich_utils")  # which are imported on first use


class Server(socketserver.ForkingMixIn, socketserver.UnixStreamServer):
    def finish_request(self, request, _address):
        """In the child: take over the client's streams, folder and environment, and tell it our pid and status."""
        _, streams, _, _ = socket.recv_fds(request, 1, 3)
        for number, stream in enumerate(streams):
            os.dup2(stream, number)
            os.close(stream)
        sys.argv, folder, environment, umask = json.loads(request.makefile().readline())
        os.chdir(folder)
        os.umask(umask)
        os.environ.clear()
        os.environ.update(environment)
        request.sendall(b"%d\n" % os.getpid())
        request.sendall(b"%d\n" % _status_of_command())
        os._exit(0)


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
    with Server(sys.argv[1], None) as server:
        print("listening", flush=True)
        server.serve_forever(0.05)
