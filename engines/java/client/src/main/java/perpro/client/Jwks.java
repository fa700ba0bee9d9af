package perpro.client;

import static java.nio.charset.StandardCharsets.UTF_8;

import com.nimbusds.jose.JOSEException;
import com.nimbusds.jose.jwk.CurveBasedJWK;
import com.nimbusds.jose.jwk.JWK;
import com.nimbusds.jose.jwk.RSAKey;
import java.io.IOException;
import java.io.InputStream;
import java.nio.file.Files;
import java.nio.file.Path;
import java.text.ParseException;
import java.util.ArrayList;
import java.util.List;
import java.util.Map;
import java.util.function.Function;

/** Reads keys from a JWK or a JWK set, which is how perpro writes and serves them. */
final class Jwks {
    private static final int LARGEST_FILE = 1 << 20;
    private static final int KID_LENGTH = 11;
    private static final int FEWEST_RSA_BITS = 2048;

    private Jwks() {
    }

    static <K> K load(Path file, Function<JWK, K> convert) throws IOException {
        byte[] data;
        try (InputStream in = Files.newInputStream(file)) {
            data = in.readNBytes(LARGEST_FILE + 1);
        }
        try {
            if (data.length > LARGEST_FILE || !new String(data, UTF_8).stripLeading().startsWith("{")) {
                throw new IllegalArgumentException("it is not a JWK or a JWK set, and no other form is read here");
            }
            return first(Json.readObject(data), convert);
        } catch (IllegalArgumentException error) {
            throw new IllegalArgumentException(file + ": " + error.getMessage());
        }
    }

    /** The first key that {@code convert} takes. A set may also hold keys for another purpose. */
    static <K> K first(Map<String, Object> document, Function<JWK, K> convert) {
        List<IllegalArgumentException> faults = new ArrayList<>();
        for (Object members : document.containsKey("keys") ? Json.list(document, "keys") : List.of(document)) {
            try {
                return convert.apply(parse(Json.object(members, "each of 'keys'")));
            } catch (IllegalArgumentException fault) {
                faults.add(fault);
            }
        }
        throw faults.isEmpty() ? new IllegalArgumentException("the JWK set has no key") : faults.get(0);
    }

    /** The key's curve, or RSA. One P-256 or RSA key could both sign and seal, so its marks are checked too. */
    static String typeOf(JWK key, String use, String purpose) {
        if (key.getKeyUse() != null && !use.equals(key.getKeyUse().identifier())) {
            throw new IllegalArgumentException("the key's \"use\" is " + Names.quote(key.getKeyUse().identifier())
                    + ", and a " + purpose + " key is needed here");
        }
        if (key instanceof RSAKey && bitsOf((RSAKey) key) < FEWEST_RSA_BITS) {
            throw new IllegalArgumentException(
                    "the RSA key has " + bitsOf((RSAKey) key) + " bits; it needs " + FEWEST_RSA_BITS + " or more");
        }
        return key instanceof CurveBasedJWK ? ((CurveBasedJWK) key).getCurve().getName() : key.getKeyType().getValue();
    }

    /** The algorithm that the key is marked for, which must be one of {@code allowed}, or else the first of those. */
    static String algorithmOf(JWK key, List<String> allowed) {
        String algorithm = key.getAlgorithm() == null ? allowed.get(0) : key.getAlgorithm().getName();
        if (!allowed.contains(algorithm)) {
            throw new IllegalArgumentException(
                    "the key is marked for " + Names.quote(algorithm) + ", not for " + allowed.get(0));
        }
        return algorithm;
    }

    static int bitsOf(RSAKey key) {
        return key.getModulus().decodeToBigInteger().bitLength();
    }

    static String idOf(JWK key) throws JOSEException {
        return key.getKeyID() != null ? key.getKeyID() : key.computeThumbprint().toString().substring(0, KID_LENGTH);
    }

    /** A library's own message may quote private members, so this one has no cause. */
    static IllegalArgumentException damaged() {
        return new IllegalArgumentException("it is not a usable JWK: a member is missing or damaged");
    }

    private static JWK parse(Map<String, Object> members) {
        try {
            return JWK.parse(members);
        } catch (ParseException | RuntimeException error) {
            throw damaged();
        }
    }
}
