package perpro.client;

import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertFalse;
import static org.junit.jupiter.api.Assertions.assertNull;
import static org.junit.jupiter.api.Assertions.assertThrows;
import static org.junit.jupiter.api.Assertions.assertTrue;

import com.nimbusds.jose.JOSEException;
import com.nimbusds.jose.jwk.Curve;
import com.nimbusds.jose.jwk.KeyUse;
import com.nimbusds.jose.jwk.gen.ECKeyGenerator;
import com.nimbusds.jose.jwk.gen.RSAKeyGenerator;
import java.io.IOException;
import java.nio.file.Files;
import java.nio.file.Path;
import java.util.Map;
import org.junit.jupiter.api.Test;
import org.junit.jupiter.api.io.TempDir;

class JwksTest {
    @TempDir
    private Path folder;

    @Test
    void aSetGivesTheKeyForEachPurpose() throws IOException, JOSEException {
        Path file = write("{\"keys\": [" + Minting.SEALING_JWK + ", " + Minting.SIGNING_JWK + "]}");

        assertEquals(Minting.SIGNING_JWK.computeThumbprint().toString().substring(0, 11), SigningKey.load(file).id());
        assertEquals(Minting.SEALING_KEY.toString(), SealingKey.load(file).toString());
    }

    @Test
    void aFileThatCannotSignSaysWhyAndShowsNoSecret() throws IOException, JOSEException {
        String secret = Minting.SIGNING_JWK.getD().toString();
        Map<String, Object> files = Map.of(
                "public key", Minting.SIGNING_JWK.toPublicJWK(),
                "cannot sign", Minting.SEALING_JWK,
                "signing key is needed", new ECKeyGenerator(Curve.P_256).keyUse(KeyUse.ENCRYPTION).generate(),
                "1024 bits", new RSAKeyGenerator(1024, true).generate(),
                "marked for 'HS256'", Minting.SIGNING_JWK.toString().replace("{", "{\"alg\":\"HS256\","),
                "not JSON", "{\"d\": " + secret + "}",
                "damaged", Minting.SIGNING_JWK.toString().replace(secret, secret.substring(8)),
                "not a JWK", "-----BEGIN PRIVATE KEY-----",
                "no key", "{\"keys\": []}");
        for (Map.Entry<String, Object> bad : files.entrySet()) {
            Path file = write(bad.getValue().toString());

            Exception error = assertThrows(IllegalArgumentException.class, () -> SigningKey.load(file));

            assertTrue(error.getMessage().startsWith(file + ": "), error.getMessage());
            assertTrue(error.getMessage().contains(bad.getKey()), error.getMessage());
            assertFalse(error.getMessage().contains(secret.substring(8)));
            assertNull(error.getCause());
        }
    }

    private Path write(String text) throws IOException {
        return Files.writeString(folder.resolve("key.jwk"), text);
    }
}
