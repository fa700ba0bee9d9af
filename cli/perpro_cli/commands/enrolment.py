"""Commands that make keys and principals."""

from pathlib import Path
from typing import Annotated

import typer

from perpro import SealingKey, SigningKey
from perpro._core import credentials
from perpro._core.keys import Suite
from perpro._files.key_files import write_key_pair
from perpro._files.text import write_new
from perpro_cli.terminal.output import Json, reporting

SuiteOption = Annotated[Suite, typer.Option(help="The kind of key. The default is Ed25519, or X25519 for sealing.")]


def keygen(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A new file for the private key, such as key.jwk.")],
    sealing: Annotated[bool, typer.Option("--sealing", help="An engine's sealing key, not a signing key.")] = False,
    suite: SuiteOption = "default",
    as_json: Json = False,
) -> None:
    """Make a key. Its public half is written beside it, as NAME.pub.jwk."""
    with reporting(as_json) as output:
        key = SealingKey.generate(suite) if sealing else SigningKey.generate(suite)
        public = file.parent / f"{file.name.removesuffix('.jwk')}.pub.jwk"
        write_key_pair(key, file, public)
        output.result(
            {"kid": key.kid, "private": str(file), "public": str(public)},
            f"Wrote the private key {key.kid} to {file}. Keep it to yourself.",
            f"Give {public} to the operator, for the trust file.",
        )


def new_secret(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A new file for the secret.")], as_json: Json = False
) -> None:
    """Make a secret for a principal or a gateway, and print the hash by which a sidecar knows it."""
    with reporting(as_json) as output:
        write_new(file, (secret := credentials.new_secret()) + "\n", private=True)
        digest = credentials.hash_secret(secret)
        output.result({"file": str(file), "hash": digest}, f"Wrote a secret to {file}. Its hash is:", digest)


def enrol(
    name: Annotated[str, typer.Argument(metavar="NAME", help="The new principal.")],
    trust: Annotated[Path, typer.Option(metavar="FILE", help="The trust file to add them to.")],
    organisation: Annotated[str, typer.Option(metavar="NAME", help="Their company.")],
    public_key: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The public half of a key that they made. Otherwise one is made."),
    ] = None,
    gateway: Annotated[str | None, typer.Option(metavar="URL", help="The gateway that they will use.")] = None,
    acts_for: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="For an engine: whose vouchers it may present. Repeatable.")
    ] = None,
    webhook: Annotated[
        list[str] | None, typer.Option(metavar="URL", help="Where they may have progress posted. Repeatable.")
    ] = None,
    require_dpop: Annotated[bool, typer.Option("--require-dpop", help="No secret: they must prove their key.")] = False,
    login: Annotated[str | None, typer.Option(metavar="SUBJECT", help="Who they are at their company's login.")] = None,
    folder: Annotated[
        Path | None, typer.Option("--dir", metavar="DIR", help="Their folder, if not principals/NAME beside the file.")
    ] = None,
    suite: SuiteOption = "default",
    as_json: Json = False,
) -> None:
    """Add a principal to a trust file, and write their folder with a new secret."""
    from perpro_cli.federation.enrolment import enrol_principal

    with reporting(as_json) as output:
        folder = enrol_principal(
            trust,
            name,
            organisation,
            folder=folder,
            gateway=gateway,
            public_key=public_key,
            suite=suite,
            acts_for=acts_for or (),
            webhooks=webhook or (),
            require_dpop=require_dpop,
            login=login,
        )
        output.result(
            {"principal": name, "folder": str(folder)},
            f"Enrolled {name} of {organisation}. Their folder is {folder}.",
            *(["Their private key stays with them, as key.jwk in their own copy of the folder."] if public_key else []),
        )
