"""What a run of many short-lived services can spare itself, with no change to what they do."""

import os
import shutil
import tempfile

from perpro._service.backend import ENGINE_OPTIONS

_MEMORY = "/dev/shm"  # noqa: S108
_ROOM = 2 << 30


def keep_files_in_memory():
    """No test crashes the machine, so none gains from waiting for a disk. Set TMPDIR to use one all the same."""
    if "TMPDIR" in os.environ or not os.access(_MEMORY, os.W_OK):
        return
    if shutil.disk_usage(_MEMORY).free >= _ROOM and not os.statvfs(_MEMORY).f_flag & os.ST_NOEXEC:
        os.environ["TMPDIR"] = tempfile.tempdir = _MEMORY


def trust_no_public_authority():
    """Importing aiohttp parses the certificates of them all, in each process, and no test leaves the machine."""
    os.environ["SSL_CERT_FILE"] = os.devnull


class _ByKindOfDatabase:
    """SQLAlchemy's keys begin with a dialect, of which each engine has its own."""

    def __init__(self):
        self._compiled = {}

    def get(self, key):
        return self._compiled.get((key[0].name, *key[1:]))

    def __setitem__(self, key, compiled):
        self._compiled[key[0].name, *key[1:]] = compiled


def share_compiled_statements():
    """A service compiles each statement once in its life. Here it is once for all the services in the process."""
    ENGINE_OPTIONS["execution_options"] = {"compiled_cache": _ByKindOfDatabase()}
