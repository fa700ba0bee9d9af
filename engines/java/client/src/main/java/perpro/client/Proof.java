package perpro.client;

import static java.nio.charset.StandardCharsets.UTF_8;

import java.net.URI;
import java.time.Instant;
import java.util.LinkedHashMap;
import java.util.Map;

/** Proofs of possession, as RFC 9449 has them. The voucher stands where that has an access token. */
final class Proof {
    private Proof() {
    }

    /** A proof for one request. {@code token} is what follows DPoP in the Authorization header. */
    static String make(SigningKey key, String method, URI url, String token) {
        Map<String, Object> claims = new LinkedHashMap<>();
        claims.put("jti", Base64Url.randomId());
        claims.put("htm", method);
        claims.put("htu", url.toString().split("\\?", 2)[0]);
        claims.put("iat", Instant.now().getEpochSecond());
        claims.put("ath", Base64Url.sha256(token.getBytes(UTF_8), 32));
        return key.sign(Map.of("typ", "dpop+jwt", "jwk", key.publicJwk()), claims);
    }
}
