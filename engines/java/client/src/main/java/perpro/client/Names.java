package perpro.client;

import java.text.Normalizer;
import java.util.regex.Pattern;

/** Names of principals, engines, workflows and actions, and how other people's text stands in a message. */
final class Names {
    private static final int MAX_LENGTH = 256;
    private static final int QUOTED_LENGTH = 64;
    // Unassigned characters pass, since the sidecar may know a newer Unicode than this JVM.
    private static final Pattern UNPRINTABLE = Pattern.compile("[\\p{Cc}\\p{Cf}\\p{Cs}\\p{Co}\\p{Z}&&[^ ]]");
    private static final Pattern TOKEN = Pattern.compile("eyJ[\\w.~-]{20,}");

    private Names() {
    }

    static String name(Object value, String what) {
        String text = value instanceof String ? (String) value : "";
        if (text.isEmpty() || text.codePointCount(0, text.length()) > MAX_LENGTH || UNPRINTABLE.matcher(text).find()) {
            throw new IllegalArgumentException(what + " must be printable text of 1 to " + MAX_LENGTH + " characters");
        }
        return text;
    }

    /** A principal's name has one spelling, Unicode's form NFC. */
    static String principal(Object value, String what) {
        boolean plausible = value instanceof String && ((String) value).length() <= 4 * MAX_LENGTH;
        return name(plausible ? Normalizer.normalize((String) value, Normalizer.Form.NFC) : value, what);
    }

    static String quote(String text) {
        return "'" + harmless(text, QUOTED_LENGTH) + "'";
    }

    /** Somebody else's text as one short line with no token in it. */
    static String harmless(String text, int length) {
        String start = text.length() <= length ? text : text.substring(0, length) + "...";
        return UNPRINTABLE.matcher(TOKEN.matcher(start).replaceAll("[token withheld]")).replaceAll(" ");
    }
}
