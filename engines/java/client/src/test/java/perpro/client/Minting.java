package perpro.client;

import com.nimbusds.jose.JOSEException;
import com.nimbusds.jose.jwk.Curve;
import com.nimbusds.jose.jwk.OctetKeyPair;
import com.nimbusds.jose.jwk.gen.OctetKeyPairGenerator;
import java.time.Instant;
import java.util.HashMap;
import java.util.List;
import java.util.Map;

/** Keys, and vouchers with any claims. */
final class Minting {
    static final long NOW = Instant.now().getEpochSecond();
    static final OctetKeyPair SIGNING_JWK = generate(Curve.Ed25519);
    static final OctetKeyPair SEALING_JWK = generate(Curve.X25519);
    static final SigningKey KEY = new SigningKey(SIGNING_JWK);
    static final SealingKey SEALING_KEY = new SealingKey(SEALING_JWK);

    private Minting() {
    }

    static String token(Map<String, ?> changes) {
        Map<String, Object> claims = new HashMap<>(Map.of(
                "jti", "one", "iss", "manager", "sub", "clerk", "iat", NOW, "exp", NOW + 3_600,
                "wei", "ruote", "wfi", "billing", "actions", List.of("start", "inspect")));
        claims.putAll(changes);
        return KEY.sign(Map.of("typ", Voucher.TYP), claims);
    }

    static Voucher voucher(Map<String, ?> changes) {
        return Voucher.parse(token(changes));
    }

    private static OctetKeyPair generate(Curve curve) {
        try {
            return new OctetKeyPairGenerator(curve).generate();
        } catch (JOSEException error) {
            throw new IllegalStateException(error);
        }
    }
}
