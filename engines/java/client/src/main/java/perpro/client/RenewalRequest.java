package perpro.client;

/**
 * A request for more time that the sidecar has accepted. Only {@link GatewayClient#requestRenewal} makes one.
 *
 * <p>An answer can be matched with nothing else. It names the old voucher by issuer and id, which anyone can write
 * into a token, so a forged token could otherwise collect the renewal of someone else's voucher.
 */
public final class RenewalRequest {
    private final Voucher voucher;

    RenewalRequest(Voucher voucher) {
        this.voucher = voucher;
    }

    /** {@return the voucher that is to be renewed} */
    public Voucher voucher() {
        return voucher;
    }
}
