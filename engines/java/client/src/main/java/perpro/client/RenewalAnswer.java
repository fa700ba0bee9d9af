package perpro.client;

import java.util.List;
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
                && lineageOf(renewed).equals(lineageUnder(renewed.issuer(), old));
    }

    private static String lineageOf(Voucher voucher) {
        return voucher.id().split("~", -1)[0];
    }

    /** An issuer further up the chain renews under a digest of the old voucher's issuer and lineage. */
    private static String lineageUnder(String issuer, Voucher old) {
        return issuer.equals(old.issuer())
                ? lineageOf(old)
                : Base64Url.sha256(Json.write(List.of(old.issuer(), lineageOf(old))), 16);
    }
}
