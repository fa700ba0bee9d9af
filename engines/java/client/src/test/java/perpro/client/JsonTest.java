package perpro.client;

import static java.nio.charset.StandardCharsets.UTF_8;
import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertThrows;

import java.math.BigDecimal;
import java.util.Date;
import java.util.List;
import java.util.Map;
import org.junit.jupiter.api.Test;
import org.junit.jupiter.params.ParameterizedTest;
import org.junit.jupiter.params.provider.ValueSource;

class JsonTest {
    @Test
    void numbersKeepEveryDigit() {
        String text = "{\"a\":[1.123456789012345678,1.10,123456789012345678901234567890,-7,null,true]}";

        Map<String, Object> read = Json.readObject(text.getBytes(UTF_8));

        assertEquals(new BigDecimal("1.123456789012345678"), Json.list(read, "a").get(0));
        assertEquals(-7, Json.list(read, "a").get(3));
        assertEquals(text, new String(Json.write(read), UTF_8));
    }

    @ParameterizedTest
    @ValueSource(strings = {
        "", "[]", "{", "{\"a\":[", "{\"a\":1,\"a\":2}", "{}{}", "{\"a\":NaN}", "{\"a\":1e999999999}",
        "{\"a\":1e99999999999}", "{\"a\":\"\\ud800\"}", "{'a':1}"})
    void whatHasNoSingleReadingIsRefused(String text) {
        assertThrows(IllegalArgumentException.class, () -> Json.readObject(text.getBytes(UTF_8)));
    }

    @Test
    void deepNestingIsRefused() {
        byte[] deep = ("{\"a\":" + "[".repeat(200) + "]".repeat(200) + "}").getBytes(UTF_8);

        assertThrows(IllegalArgumentException.class, () -> Json.readObject(deep));
    }

    @Test
    void whatIsNotJsonIsNotWritten() {
        for (Object value : List.of(Double.NaN, new Date(), Map.of(1, 2), "\ud800")) {
            assertThrows(IllegalArgumentException.class, () -> Json.write(List.of(value)));
        }
    }
}
