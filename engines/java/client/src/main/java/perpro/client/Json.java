package perpro.client;

import static java.nio.charset.StandardCharsets.UTF_8;

import com.fasterxml.jackson.core.JsonFactory;
import com.fasterxml.jackson.core.JsonGenerator;
import com.fasterxml.jackson.core.JsonParser;
import com.fasterxml.jackson.core.JsonToken;
import java.io.IOException;
import java.io.StringWriter;
import java.io.UncheckedIOException;
import java.math.BigDecimal;
import java.math.BigInteger;
import java.nio.ByteBuffer;
import java.util.ArrayList;
import java.util.Collection;
import java.util.LinkedHashMap;
import java.util.List;
import java.util.Map;
import java.util.Set;

/** JSON with exact numbers, read so strictly that the same bytes cannot mean two things. */
final class Json {
    private static final int MAX_NESTING = 128;
    private static final int MAX_DIGITS = 400;
    private static final int MAX_EXPONENT = 10_000;
    private static final Set<Class<?>> NUMBERS = Set.of(
            Byte.class, Short.class, Integer.class, Long.class, BigInteger.class,
            Float.class, Double.class, BigDecimal.class);
    private static final JsonFactory FACTORY = new JsonFactory();

    private Json() {
    }

    static Map<String, Object> readObject(byte[] data) {
        try (JsonParser parser = FACTORY.createParser(UTF_8.newDecoder().decode(ByteBuffer.wrap(data)).toString())) {
            if (parser.nextToken() != JsonToken.START_OBJECT) {
                throw new IllegalArgumentException("it is not a JSON object");
            }
            Map<String, Object> members = readMembers(parser, 1);
            if (parser.nextToken() != null) {
                throw new IllegalArgumentException("something follows its JSON object");
            }
            return members;
        } catch (IOException | NumberFormatException error) {
            // The parser's own message quotes the text, which may be a key.
            throw new IllegalArgumentException("it is not JSON in UTF-8");
        }
    }

    static byte[] write(Object value) {
        StringWriter text = new StringWriter();
        try (JsonGenerator out = FACTORY.createGenerator(text)) {
            writeValue(out, value, 0);
        } catch (IOException error) {
            throw new UncheckedIOException(error);
        }
        return whole(text.toString()).getBytes(UTF_8);
    }

    static String text(Map<String, ?> members, String name) {
        if (!(members.get(name) instanceof String)) {
            throw new IllegalArgumentException("'" + name + "' must be text");
        }
        return (String) members.get(name);
    }

    @SuppressWarnings("unchecked") // what this class has read has no other keys than text
    static Map<String, Object> object(Object value, String what) {
        if (!(value instanceof Map)) {
            throw new IllegalArgumentException(what + " must be an object");
        }
        return (Map<String, Object>) value;
    }

    static List<?> list(Map<String, ?> members, String name) {
        if (!(members.get(name) instanceof List)) {
            throw new IllegalArgumentException("'" + name + "' must be a list");
        }
        return (List<?>) members.get(name);
    }

    private static Map<String, Object> readMembers(JsonParser parser, int level) throws IOException {
        Map<String, Object> members = new LinkedHashMap<>();
        while (parser.nextToken() != JsonToken.END_OBJECT) {
            String name = whole(parser.getText());
            if (members.containsKey(name)) {
                throw new IllegalArgumentException("the key " + Names.quote(name) + " appears twice");
            }
            parser.nextToken();
            members.put(name, readValue(parser, level));
        }
        return members;
    }

    private static Object readValue(JsonParser parser, int level) throws IOException {
        checkNesting(level);
        switch (parser.currentToken()) {
            case START_OBJECT:
                return readMembers(parser, level + 1);
            case START_ARRAY:
                List<Object> items = new ArrayList<>();
                while (parser.nextToken() != JsonToken.END_ARRAY) {
                    items.add(readValue(parser, level + 1));
                }
                return items;
            case VALUE_STRING:
                return whole(parser.getText());
            case VALUE_NUMBER_INT:
            case VALUE_NUMBER_FLOAT:
                return readNumber(parser);
            case VALUE_NULL:
                return null;
            default:
                return parser.getBooleanValue();
        }
    }

    /** Arithmetic on 1e999999999 would take the reader's memory. */
    private static Number readNumber(JsonParser parser) throws IOException {
        if (parser.getTextLength() <= MAX_DIGITS) {
            if (parser.currentToken() == JsonToken.VALUE_NUMBER_INT) {
                return parser.getNumberValue();
            }
            BigDecimal number = new BigDecimal(parser.getText());
            if (Math.abs((long) number.scale()) <= MAX_EXPONENT) {
                return number;
            }
        }
        throw new IllegalArgumentException("it holds a number that is too long, or has an absurd exponent");
    }

    private static void writeValue(JsonGenerator out, Object value, int level) throws IOException {
        checkNesting(level);
        if (value == null) {
            out.writeNull();
        } else if (value instanceof String) {
            out.writeString((String) value);
        } else if (value instanceof Boolean) {
            out.writeBoolean((Boolean) value);
        } else if (NUMBERS.contains(value.getClass())) {
            if (Set.of("NaN", "Infinity", "-Infinity").contains(value.toString())) {
                throw new IllegalArgumentException(value + " cannot be written as JSON");
            }
            out.writeNumber(value.toString());
        } else if (value instanceof Map) {
            out.writeStartObject();
            for (Map.Entry<?, ?> member : ((Map<?, ?>) value).entrySet()) {
                if (!(member.getKey() instanceof String)) {
                    throw new IllegalArgumentException("a map can be written as JSON only if its keys are text");
                }
                out.writeFieldName((String) member.getKey());
                writeValue(out, member.getValue(), level + 1);
            }
            out.writeEndObject();
        } else if (value instanceof Collection) {
            out.writeStartArray();
            for (Object item : (Collection<?>) value) {
                writeValue(out, item, level + 1);
            }
            out.writeEndArray();
        } else {
            throw new IllegalArgumentException(
                    "a value of type " + value.getClass().getName() + " cannot be written as JSON");
        }
    }

    private static void checkNesting(int level) {
        if (level > MAX_NESTING) {
            throw new IllegalArgumentException("it is nested more than " + MAX_NESTING + " levels deep");
        }
    }

    /** Java would encode half a surrogate pair as a question mark. */
    private static String whole(String text) {
        if (text.codePoints().anyMatch(point -> Character.getType(point) == Character.SURROGATE)) {
            throw new IllegalArgumentException("it holds text with half a character");
        }
        return text;
    }
}
