package perpro.client;

import static java.nio.charset.StandardCharsets.ISO_8859_1;

import java.nio.ByteBuffer;
import java.util.Arrays;
import java.util.List;

/** Writes the claim {@code parent}: the ancestors that are sealed already are cut out, and listed behind the rest. */
final class Folding {
    private static final int BLOCK = 64;
    private static final int LONGEST_FIELD = 0xFFFF;

    private Folding() {
    }

    static String seal(Voucher parent, SealingKey key) {
        String older = parent.sealedAncestors();
        byte[] payload = parent.part(1);
        int cut = older.isEmpty() ? payload.length : new String(payload, ISO_8859_1).indexOf(older);
        if (cut < 0) { // its writer used JSON escapes, and left no text that can be cut out unchanged
            return nested(parent, key);
        }
        byte[] after = Arrays.copyOfRange(payload, cut + older.length(), payload.length);
        List<byte[]> fields = List.of(parent.part(0), Arrays.copyOf(payload, cut), after, parent.part(2));
        if (fields.stream().anyMatch(field -> field.length > LONGEST_FIELD)) {
            return nested(parent, key);
        }
        int length = fields.stream().mapToInt(field -> Short.BYTES + field.length).sum();
        ByteBuffer folded = ByteBuffer.allocate(length + Math.floorMod(-length, BLOCK));
        fields.forEach(field -> folded.putShort((short) field.length).put(field));
        return key.seal(folded.array(), null) + (older.isEmpty() ? "" : "~" + older);
    }

    private static String nested(Voucher parent, SealingKey key) {
        return key.seal(parent.token().getBytes(ISO_8859_1), "JWT");
    }
}
