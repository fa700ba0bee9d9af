"""Options that may be given only once. Every command loads this, so it imports little.

The last value of any other option wins. Here that would lose a restriction, a revocation or a removal unnoticed.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from typer.core import TyperCommand

_ONE_APPROVAL = "For a second approval caveat, delegate the voucher with that one."
_CAVEATS = {
    "--approval-for": f"Name all the actions at once, like --approval-for start,abort. {_ONE_APPROVAL}",
    "--approvers": f"Name all the approvers at once, like --approvers accountant,manager. {_ONE_APPROVAL}",
    "--required-for": "Name all the actions at once, like --required-for start,signal. It applies to every --if.",
}
_EACH = "Run the command once for each {}.".format

ONLY_ONCE = {
    "issue": _CAVEATS,
    "delegate": _CAVEATS,
    "revoke": {
        "--id": _EACH("id"),
        "--to": _EACH("holder"),
        "--engine": _EACH("engine"),
        "--issuer": _EACH("issuer"),
    },
    "holders": {"--revoke": _EACH("id")},
    "org_retire_key": {"--key": _EACH("key")},
    "org_lost_key": {"--key": _EACH("key")},
    "provider_replace_keys": {"--engine": _EACH("engine")},
}
"""By the name of a command's function, each such option and what to write instead."""


def command_class(function: str) -> type[TyperCommand]:
    if not (advice := ONLY_ONCE.get(function, {})):
        return TyperCommand

    class RefusingRepeats(TyperCommand):
        def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
            _, _, in_order = self.make_parser(ctx).parse_args(list(args))
            rest = super().parse_args(ctx, args)
            _refuse_repeats([parameter.opts[0] for parameter in in_order], advice)
            return rest

    return RefusingRepeats


def _refuse_repeats(given: Sequence[str], advice: Mapping[str, str]) -> None:
    if repeated := next((option for option in advice if given.count(option) > 1), None):
        from perpro import InputError
        from perpro_cli.terminal.output import reporting

        with reporting("--json" in given):
            raise InputError(f"{repeated} is given more than once, so nothing was done. {advice[repeated]}")
