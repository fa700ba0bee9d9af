"""The command line. Exit 0 is yes, 1 a denial, 2 a usage or configuration error.

A command's module is imported only when that command is run, so that each starts quickly.
"""

import importlib
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup

# By panel of `perpro --help`: each command's module in `commands`, and its line there.
_PANELS = {
    "Try it": {
        "demo": ("federation", "Play a job that crosses three companies, on real processes."),
        "init": ("federation", "Write a sample federation: a trust file, keys, secrets and configuration."),
        "up": ("federation", "Run all of a federation's services until stopped."),
    },
    "Vouchers": {
        "issue": ("vouchers", "Sign a root voucher, as an owner of a workflow."),
        "delegate": ("vouchers", "Pass on some of a voucher that you hold."),
        "show": ("show", "Show what a voucher says of itself."),
        "send": ("vouchers", "Put a voucher that you signed in its recipient's inbox."),
        "renew": ("inbox", "Ask for more time on a voucher."),
        "revoke": ("revocation", "Revoke a voucher, and all that was delegated from it."),
        "revocations": ("revocation", "List the revocations that you have made."),
    },
    "Requests": {
        "call": ("requests", "Send one request to the gateway, and print the answer."),
        "check": ("requests", "Ask how requests of yours would be decided."),
        "introspect": ("requests", "Show what OAuth middleware is told of a voucher."),
    },
    "Inbox": {
        "inbox": ("inbox", "List the vouchers and requests that wait for you."),
        "take": ("inbox", "Save a voucher from your inbox."),
        "approve": ("inbox", "Agree to a request for a renewal or an approval."),
        "decline": ("inbox", "Refuse a request for a renewal or an approval."),
        "agent": ("services", "Approve the renewal requests that fit a policy, until stopped."),
    },
    "Operate": {
        "verify": ("verify", "Open a voucher's whole chain and decide one action, offline."),
        "explain": ("requests", "Have a sidecar show each link of a chain, and the step that fails."),
        "keygen": ("enrolment", "Make a key."),
        "new-secret": ("enrolment", "Make a secret, and print its hash."),
        "enrol": ("enrolment", "Add a principal to a trust file, and write their folder."),
        "secrets": ("operator", "Print the Secrets that the Kubernetes manifests mount."),
        "check-config": ("operator", "Check configuration, and the files that it names."),
        "audit": ("operator", "Find the audit record of one decision."),
        "backup": ("backup", "Copy the databases of running services."),
        "restore": ("backup", "Restore a backup, and put back the revocations made since."),
        "sidecar": ("services", "Run one engine's sidecar."),
        "gateway": ("services", "Run the gateway."),
        "engine": ("services", "Run a mock Ruote or jBPM server."),
    },
}
_MODULES = {name: module for commands in _PANELS.values() for name, (module, _) in commands.items()}


class _LazyCommands(TyperGroup):
    """Its `commands` are only the lines of the list. The real one is loaded when it is asked for by name."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self._is_listing = False
        for panel, commands in _PANELS.items():
            for name, (_, line) in commands.items():
                self.add_command(TyperCommand(name, help=line, rich_help_panel=panel))

    def format_help(self, ctx: Any, formatter: Any) -> None:
        self._is_listing = True
        try:
            super().format_help(ctx, formatter)
        finally:
            self._is_listing = False

    def get_command(self, ctx: Any, cmd_name: str) -> Any:
        if self._is_listing or cmd_name not in _MODULES:
            return super().get_command(ctx, cmd_name)
        module, single = (
            importlib.import_module(f"perpro_cli.commands.{_MODULES[cmd_name]}"),
            typer.Typer(add_completion=False),
        )
        single.command(cmd_name)(getattr(module, cmd_name.replace("-", "_")))
        return typer.main.get_command(single)


app = typer.Typer(
    cls=_LazyCommands,
    help="Delegate narrow, expiring, revocable rights over outsourced business processes.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,  # a rich traceback can print local variables, keys among them
)


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        typer.echo(f"perpro {version('perpro')}")
        raise typer.Exit


@app.callback()
def _options(
    _: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version and exit.")] = False,
) -> None:
    pass
