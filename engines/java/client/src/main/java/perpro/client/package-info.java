/**
 * Calls a perpro gateway, delegates vouchers and has them renewed.
 *
 * <p>Start with {@link perpro.client.GatewayClient} or {@link perpro.client.Delegation}. Nothing here verifies a
 * voucher: that is the sidecar's work.
 *
 * <p>An argument that cannot be used throws {@link java.lang.IllegalArgumentException}. A refusal or an outage is a
 * {@link perpro.client.PerproException}. No message and no {@code toString} shows a key or a voucher's token.
 *
 * <p>JSON values are {@code null}, {@code Boolean}, {@code String}, {@code List}, {@code Map} and numbers. A whole
 * number is read as the smallest of {@code Integer}, {@code Long} and {@code BigInteger} that holds it, and any other
 * as a {@code BigDecimal}.
 */
package perpro.client;
