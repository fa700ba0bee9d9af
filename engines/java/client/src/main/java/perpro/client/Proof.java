package perpro.client;

import static java.nio.charset.StandardCharsets.UTF_8;

import java.net.URI;
import java.nio.ByteBuffer;
import java.time.Instant;
import java.util.LinkedHashMap;
import java.util.Map;
import java.util.Objects;

/** Proofs of possession, as RFC 9449 has them. The voucher stands where that has an access token. */
final class Proof {
    private Proof() {
    }

    /** A proof for one request. {@code token} is what follows DPoP in the Authorization header. */
    static String make(SigningKey key, String method, URI url, String token, String requestDigest) {
        Map<String, Object> claims = new LinkedHashMap<>();
        claims.put("jti", Base64Url.randomId());
        claims.put("htm", method);
        claims.put("htu", url.toString().split("\\?", 2)[0]);
        claims.put("iat", Instant.now().getEpochSecond());
        claims.put("ath", Base64Url.sha256(token.getBytes(UTF_8), 32));
        claims.put("req", requestDigest);
        return key.sign(Map.of("typ", "dpop+jwt", "jwk", key.publicJwk()), claims);
    }

    /** The claim {@code req}. It covers what RFC 9449 leaves open to whoever carries the request. */
    static String requestDigest(URI url, Map<String, String> headers, byte[] body) {
        byte[] head = (Objects.toString(url.getRawQuery(), "") + "\n"
                + headers.getOrDefault("Idempotency-Key", "") + "\n"
                + headers.getOrDefault("Approval-Id", "") + "\n").getBytes(UTF_8);
        return Base64Url.sha256(ByteBuffer.allocate(head.length + body.length).put(head).put(body).array(), 32);
    }
}
