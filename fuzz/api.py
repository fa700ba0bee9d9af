"""Run schemathesis against a gateway's own OpenAPI document, as a manager who may do everything.

Arguments are passed on to `schemathesis run`.
"""

import asyncio
import json
import sys
import tempfile
from pathlib import Path

import rtoml

from perpro._core.credentials import basic_authorization
from tests.e2e.processes import BIN, Launcher
from tests.e2e.rig import Rig
from tests.federation import Federation
from tests.gateway.driving import Job

# Not those that expect each well-formed request to succeed, or the voucher and the credentials to be one header.
CHECKS = (
    "not_a_server_error,status_code_conformance,content_type_conformance,"
    "response_schema_conformance,negative_data_rejection"
)


async def main(folder: Path) -> int:
    fed, launcher = Federation(folder / "federation"), Launcher(folder)
    rig = Rig(fed, launcher, gateway={"engines": {"ruote": {"timeout": "10s", "sidecar_timeout": "10s"}}})
    try:
        rig.start()
        await rig.ready()
        job = Job(fed)
        job.voucher = fed.issue(issuer="globex-manager")  # not the caller's own, which revoking all would end
        await job.start()
        # Real ids, names and vouchers among the made-up ones, or most requests would end at a 403 or a 404.
        known = {
            "id": [job.id],
            "task": [(await job.task()).id],
            "engine": ["ruote"],
            "workflow": ["billing"],
            "voucher": [fed.issue("clerk").token],
        }
        places = {"path": ("id", "task", "engine"), "body": ("engine", "workflow", "voucher")}
        settings = {
            "dictionaries": {name: {"values": values} for name, values in known.items()},
            "parameters": {
                f"{at}.{name}": {"dictionary": name, "probability": 0.8}
                for at, names in places.items()
                for name in names
            },
        }
        rtoml.dump(settings, folder / "schemathesis.toml")
        process = await asyncio.create_subprocess_exec(
            *(BIN / "schemathesis", "run", f"http://{rig.addresses['gateway']}/openapi.json", "--checks", CHECKS),
            *("--header", f"Authorization: {basic_authorization(fed.credentials('manager'))}"),
            *("--header", f"Voucher: {job.voucher.token}", "--exclude-path-regex", "/stream$", *sys.argv[1:]),
            cwd=folder,
        )
        status = await process.wait()
        crashes = [line for lines in rig.logs.values() for line in lines if '"level": "error"' in line]
        print(*crashes[:10], json.dumps({"decisions": len(fed.audit()), "errors logged": len(crashes)}), sep="")
        return status or bool(crashes)
    finally:
        await fed.close()
        launcher.kill_all()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as home:
        sys.exit(asyncio.run(main(Path(home))))
