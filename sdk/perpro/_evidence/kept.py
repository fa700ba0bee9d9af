"""Comparing evidence with the receipts that the checker has kept. They expose a history with a part missing."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence

from perpro._core.errors import InputError
from perpro._evidence.anchors import KeptReceipt
from perpro._evidence.findings import FileReport, Report
from perpro._evidence.provider import Provider
from perpro._evidence.receipts import Receipt, read_receipt
from perpro._evidence.text import dated, named, shown


class Kept:
    def __init__(self, receipts: Sequence[KeptReceipt], report: Report) -> None:
        self._report = report
        self._by_engine = defaultdict[str, list[tuple[KeptReceipt, Receipt]]](list)
        for kept in receipts:
            try:
                receipt = read_receipt(kept.token)
            except InputError as error:
                self._unusable(kept, f"is forged, damaged or no receipt: {error}")
            else:
                self._by_engine[receipt.claims.iss].append((kept, receipt))

    def keys_of(self, engine: str) -> set[str]:
        """A receipt for any activation shows which key the engine has used."""
        return {receipt.engine_key for _, receipt in self._by_engine[engine]}

    def compare(self, file: FileReport, receipts: Sequence[Receipt], provider: Provider) -> None:
        starts = {
            receipt.claims.request: act
            for act, receipt in zip(file.acts, receipts, strict=True)
            if act.action == "start" and act.signed_at is not None
        }
        for kept, receipt in self._by_engine[provider.engine]:
            claims, is_for_it = receipt.claims, receipt.claims.activation == file.activation
            if provider.disowns(receipt.engine_key):
                if is_for_it:
                    self._unusable(kept, f"is forged, or signed with a key that is not on the card of {provider.name}")
            elif not is_for_it:
                if claims.request in starts:
                    cause = f"shows that this request started another activation, {named(claims.activation)}"
                    starts[claims.request].fault(f"Your receipt {shown(kept.source)} {cause}.")
            elif fault := _conflict(f"Your receipt {shown(kept.source)}", receipt, file, receipts):
                file.fault(fault)
            else:
                file.receipts_found = sorted({*file.receipts_found, claims.seq})

    def note_irrelevant(self, activations: Collection[tuple[str | None, str | None]]) -> None:
        for kept, receipt in self._all():
            if kept.is_named and (claims := receipt.claims).about not in activations:
                self._unusable(kept, f"is for another activation, {named(claims.activation)} on {named(claims.iss)}")

    def _all(self) -> Iterator[tuple[KeptReceipt, Receipt]]:
        return (pair for pairs in self._by_engine.values() for pair in pairs)

    def _unusable(self, kept: KeptReceipt, cause: str) -> None:
        """Whoever names a receipt wants to hear that the file agrees with it."""
        tell = self._report.fault if kept.is_named else self._report.gap
        tell(f"Your receipt {shown(kept.source)} {cause}. It says nothing for or against the evidence.")


def _conflict(whose: str, receipt: Receipt, file: FileReport, receipts: Sequence[Receipt]) -> str | None:
    """How the file goes against a receipt for its activation."""
    claims = receipt.claims
    if claims.seq <= len(receipts) and receipts[claims.seq - 1].digest == receipt.digest:
        return None
    shows = (
        f"{whose} shows that request {claims.seq} was one by {named(claims.presenter)} to {claims.action}, on "
        f"{dated(claims.iat)}, with the outcome {claims.outcome}."
    )
    if claims.seq <= len(receipts):
        return f"{shows} The file has another receipt in its place, so the history was rewritten."
    is_older = (file.sealed_at or 0) <= claims.iat
    return f"{shows} The file leaves it out.{' If the file is just older, export it again.' if is_older else ''}"
