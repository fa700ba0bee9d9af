"""What a command asks the person at the terminal."""

import functools
import os
import re
import sys
from pathlib import Path
from typing import Annotated

import typer

from perpro import InputError, SigningKey
from perpro._files.key_files import read_private_keys
from perpro_cli.terminal.output import Output

Yes = Annotated[bool, typer.Option("--yes", help="Do not ask whether the card's fingerprint is the right one.")]
Fingerprint = Annotated[
    str | None, typer.Option(metavar="TEXT", help="The fingerprint that you were told, in place of the question.")
]

_PASSPHRASES = ("PERPRO_NEW_PASSPHRASE", "PERPRO_KEY_PASSPHRASE")


def agrees(question: str) -> bool:
    """No answer is a no."""
    try:
        return typer.confirm(question, err=True)
    except typer.Abort:
        typer.echo(err=True)
        return False


def confirm_fingerprint(name: str, fingerprint: str, told: str | None, yes: bool, output: Output, *about: str) -> None:
    """Anyone can make a card with any name. `about` is what the person should know before they agree."""
    for line in (f"The card is that of {name}, with the fingerprint {fingerprint}.", *about):
        output.note(line)
    if told is not None:
        if re.sub(r"[\s-]", "", told).upper() != fingerprint.replace("-", ""):
            raise InputError("the card has another fingerprint than the one you were told; nothing is changed")
    elif not yes and not agrees(f"Has someone you know at {name} read you that fingerprint?"):
        raise InputError("nothing is changed; compare the fingerprint first, or give --fingerprint or --yes")


def unlocked_key(path: Path) -> SigningKey:
    """At a terminal, a passphrase is asked for, once in a run."""
    return read_private_keys(path, SigningKey, _ask if sys.stdin.isatty() else None)[0]


def new_passphrase() -> str:
    if given := next(filter(None, map(os.environ.get, _PASSPHRASES)), None):
        return given
    if not sys.stdin.isatty():
        raise InputError(f"there is no terminal to ask for the passphrase at; put it in {' or '.join(_PASSPHRASES)}")
    return str(typer.prompt("Passphrase for the new key", hide_input=True, confirmation_prompt=True, err=True))


@functools.cache
def _ask(path: str) -> str:
    return str(typer.prompt(f"Passphrase for {path}", hide_input=True, err=True))
