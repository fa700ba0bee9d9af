package perpro.client;

import com.nimbusds.jose.EncryptionMethod;
import com.nimbusds.jose.JOSEException;
import com.nimbusds.jose.JWEAlgorithm;
import com.nimbusds.jose.JWEEncrypter;
import com.nimbusds.jose.JWEHeader;
import com.nimbusds.jose.JWEObject;
import com.nimbusds.jose.Payload;
import com.nimbusds.jose.crypto.ECDHEncrypter;
import com.nimbusds.jose.crypto.RSAEncrypter;
import com.nimbusds.jose.crypto.X25519Encrypter;
import com.nimbusds.jose.jwk.ECKey;
import com.nimbusds.jose.jwk.JWK;
import com.nimbusds.jose.jwk.RSAKey;
import java.io.IOException;
import java.nio.file.Path;
import java.util.List;
import java.util.Set;

/** An engine's public key. A delegation seals its ancestors to it, and only the engine's sidecar opens them. */
public final class SealingKey {
    private static final Set<String> TYPES = Set.of("X25519", "P-256", "P-384", "P-521", "RSA");

    private final String id;
    private final JWEAlgorithm algorithm;
    private final JWEEncrypter encrypter;

    SealingKey(JWK key) {
        String type = Jwks.typeOf(key, "enc", "sealing");
        if (!TYPES.contains(type)) {
            throw new IllegalArgumentException("a key of type " + Names.quote(type)
                    + " cannot seal; X25519, P-256, P-384, P-521 and RSA can");
        }
        algorithm = JWEAlgorithm.parse(Jwks.algorithmOf(key, List.of("RSA".equals(type) ? "RSA-OAEP-256" : "ECDH-ES")));
        try {
            id = Jwks.idOf(key);
            encrypter = encrypterFor(key.toPublicJWK());
        } catch (JOSEException | RuntimeException error) {
            throw Jwks.damaged();
        }
    }

    /**
     * Reads a key file, such as an engine's {@code sealing.pub.jwk}. {@link GatewayClient#sealingKey} asks the gateway
     * instead.
     *
     * @param file a JWK, or a JWK set of which the first sealing key is taken
     * @return the key
     * @throws IOException if the file cannot be read
     * @throws IllegalArgumentException if it holds no such key
     */
    public static SealingKey load(Path file) throws IOException {
        return Jwks.load(file, SealingKey::new);
    }

    @Override
    public String toString() {
        return "SealingKey " + Names.quote(id) + " for " + algorithm;
    }

    /** A compact JWE. {@code contentType} may be null. */
    String seal(byte[] plaintext, String contentType) {
        JWEHeader header =
                new JWEHeader.Builder(algorithm, EncryptionMethod.A256GCM).keyID(id).contentType(contentType).build();
        JWEObject sealed = new JWEObject(header, new Payload(plaintext));
        try {
            sealed.encrypt(encrypter);
        } catch (JOSEException error) {
            throw Jwks.damaged();
        }
        return sealed.serialize();
    }

    private static JWEEncrypter encrypterFor(JWK key) throws JOSEException {
        if (key instanceof RSAKey) {
            return new RSAEncrypter(key.toRSAKey());
        }
        return key instanceof ECKey ? new ECDHEncrypter(key.toECKey()) : new X25519Encrypter(key.toOctetKeyPair());
    }
}
