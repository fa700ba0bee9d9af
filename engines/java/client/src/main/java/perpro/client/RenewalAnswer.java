package perpro.client;

import java.util.Map;
import java.util.Optional;

/** An issuer's answer to a {@link RenewalRequest}. It stays in the inbox until it is acknowledged. */
public final class RenewalAnswer {
    private final RenewalRequest request;
    private final String itemId;
    private final Voucher renewed;

    private RenewalAnswer(RenewalRequest request, String itemId, Voucher renewed) {
        this.request = request;
        this.itemId = itemId;
        this.renewed = renewed;
    }

    /** An inbox item that names the request's voucher, if it is a refusal or a voucher that fits. */
    static Optional<RenewalAnswer> from(Map<String, Object> item, RenewalRequest request) {
        String itemId = Json.text(item, "id");
        if ("renewal_declined".equals(item.get("kind"))) {
            return Optional.of(new RenewalAnswer(request, itemId, null));
        }
        Voucher renewed;
        try {
            renewed = Voucher.parse(Json.text(item, "voucher"));
        } catch (IllegalArgumentException unreadable) { // one bad item must not hide the other answers
            return Optional.empty();
        }
        return fits(renewed, request.voucher())
                ? Optional.of(new RenewalAnswer(request, itemId, renewed))
                : Optional.empty();
    }

    /** {@return the request that this answers} */
    public RenewalRequest request() {
        return request;
    }

    /** {@return the new voucher, or nothing if the issuer declined} */
    public Optional<Voucher> renewed() {
        return Optional.ofNullable(renewed);
    }

    String itemId() {
        return itemId;
    }

    /** What a holder can check. Depth and caveats may sit in a sealed link, so those are the sidecar's to check. */
    private static boolean fits(Voucher renewed, Voucher old) {
        return renewed.subject().equals(old.subject())
                && renewed.engine().equals(old.engine())
                && renewed.workflow().equals(old.workflow())
                && old.actions().containsAll(renewed.actions())
                && renewed.expiresAt().isAfter(old.expiresAt())
                && continues(renewed, old);
    }

    private static String lineageOf(Voucher voucher) {
        return voucher.id().split("~", -1)[0];
    }

    /**
     * The old voucher's issuer keeps its lineage. An issuer further up takes one from a link that the holder cannot
     * see, but a root has nobody further up.
     */
    private static boolean continues(Voucher renewed, Voucher old) {
        return renewed.issuer().equals(old.issuer())
                ? lineageOf(renewed).equals(lineageOf(old))
                : !old.sealedAncestors().isEmpty();
    }
}
