package perpro.client;

import java.security.MessageDigest;
import java.security.NoSuchAlgorithmException;
import java.security.SecureRandom;
import java.util.Arrays;
import java.util.Base64;

/** Unpadded base64url, and the ids and digests that are written in it. */
final class Base64Url {
    private static final SecureRandom RANDOM = new SecureRandom();

    private Base64Url() {
    }

    static String encode(byte[] data) {
        return Base64.getUrlEncoder().withoutPadding().encodeToString(data);
    }

    /** The JDK's decoder would take padding, and ignore the spare bits of the last character. */
    static byte[] decode(String text) {
        byte[] data;
        try {
            data = Base64.getUrlDecoder().decode(text);
        } catch (IllegalArgumentException error) {
            throw new IllegalArgumentException("it is not base64url");
        }
        if (!encode(data).equals(text)) {
            throw new IllegalArgumentException("it is not canonical base64url");
        }
        return data;
    }

    /** 128 random bits. */
    static String randomId() {
        byte[] bits = new byte[16];
        RANDOM.nextBytes(bits);
        return encode(bits);
    }

    /** The first {@code length} bytes of the SHA-256. */
    static String sha256(byte[] data, int length) {
        try {
            return encode(Arrays.copyOf(MessageDigest.getInstance("SHA-256").digest(data), length));
        } catch (NoSuchAlgorithmException error) {
            throw new IllegalStateException("every JVM has SHA-256", error);
        }
    }
}
