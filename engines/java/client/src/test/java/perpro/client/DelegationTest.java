package perpro.client;

import static java.nio.charset.StandardCharsets.UTF_8;
import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertNull;
import static org.junit.jupiter.api.Assertions.assertThrows;
import static org.junit.jupiter.api.Assertions.assertTrue;

import com.nimbusds.jose.JOSEException;
import com.nimbusds.jose.JWEObject;
import com.nimbusds.jose.crypto.X25519Decrypter;
import java.math.BigDecimal;
import java.text.ParseException;
import java.time.Duration;
import java.time.Instant;
import java.util.List;
import java.util.Map;
import org.junit.jupiter.api.Test;

class DelegationTest {
    private final Voucher root = Minting.voucher(Map.of("depth", 2));

    @Test
    void whatIsLeftOutIsInherited() {
        Voucher child = sign(Delegation.of(root, "intern"));

        assertEquals(List.of("clerk", "intern"), List.of(child.issuer(), child.subject()));
        assertEquals(root.actions(), child.actions());
        assertEquals(root.expiresAt(), child.expiresAt());
        assertEquals(1, child.depth().getAsInt());
    }

    @Test
    void aChildEndsWithItsParentAtTheLatest() {
        Voucher brief = sign(Delegation.of(root, "intern").validFor(Duration.ofSeconds(60)));
        Voucher endless = sign(Delegation.of(root, "intern").validFor(Duration.ofSeconds(Long.MAX_VALUE)));

        assertEquals(brief.issuedAt().plusSeconds(60), brief.expiresAt());
        assertEquals(root.expiresAt(), endless.expiresAt());
    }

    @Test
    void nothingWiderIsSigned() {
        assertEquals("rights_exceeded", refusal(Delegation.of(root, "intern").actions(List.of("start", "abort"))));
        assertEquals("rights_exceeded", refusal(Delegation.of(root, "intern").depth(2)));
        assertEquals("rights_exceeded", refusal(Delegation.of(Minting.voucher(Map.of("depth", 0)), "intern")));
        assertEquals("expired", refusal(Delegation.of(Minting.voucher(Map.of("exp", Minting.NOW - 1)), "intern")));
    }

    @Test
    void theLimitsHold() {
        Voucher chain = Minting.voucher(Map.of());
        for (int links = 1; links < 16; links++) {
            chain = sign(Delegation.of(chain, "clerk"));
        }

        assertEquals("too_deep", refusal(Delegation.of(chain, "intern")));
        assertEquals("too_large", refusal(Delegation.of(chain, "intern").limits(chain.token().length(), 17)));
    }

    @Test
    void aVoucherThatCouldNeverBeUsedIsNotSigned() {
        for (Delegation useless : List.of(
                Delegation.of(root, "intern").until(Instant.EPOCH),
                Delegation.of(root, "intern").notBefore(root.expiresAt()))) {
            assertThrows(IllegalArgumentException.class, () -> sign(useless));
        }
        assertThrows(IllegalArgumentException.class, () -> Delegation.of(root, "intern").actions(List.of()));
        assertThrows(IllegalArgumentException.class, () -> Delegation.of(root, "intern").caveat(Map.of("ids", 1)));
    }

    @Test
    void aTotalIsWrittenWithEveryDigitOrRefused() {
        List<String> start = List.of("start");
        Delegation limited = Delegation.of(root, "intern").budget("sum", new BigDecimal("5E+4"), Period.MONTH, start);

        for (String bound : List.of("-1", "1E+40", "1E-41", "1E+2147483647")) {
            BigDecimal number = new BigDecimal(bound);
            assertThrows(IllegalArgumentException.class, () -> limited.budget("sum", number, Period.DAY, start));
        }
        assertThrows(IllegalArgumentException.class, () -> limited.uses(-1, Period.DAY, start));
        assertThrows(IllegalArgumentException.class, () -> limited.uses(1L << 53, Period.DAY, start));
        assertThrows(IllegalArgumentException.class, () -> limited.uses(1, Period.DAY, List.of()));
        assertEquals(
                Map.of("type", "budget", "variable", "sum", "at_most", "50000", "actions", start, "per", "month"),
                sign(limited).caveats().get(0));
    }

    @Test
    void olderSealsAreListedAndNotSealedAgain() throws JOSEException, ParseException {
        Voucher child = sign(Delegation.of(root, "intern"));

        Voucher grandchild = sign(Delegation.of(child, "robot"));

        assertTrue(grandchild.sealedAncestors().endsWith("~" + child.sealedAncestors()));
        JWEObject first = opened(grandchild);
        assertNull(first.getHeader().getContentType());
        assertEquals(0, first.getPayload().toBytes().length % 64);
    }

    @Test
    void aParentThatCannotBeCutIsNested() throws JOSEException, ParseException {
        Voucher plain = Minting.voucher(Map.of("parent", "a~b"));
        byte[] escaped = new String(plain.part(1), UTF_8).replace("~", "\\" + "u007e").getBytes(UTF_8);
        Voucher parent = Voucher.parse(plain.token().replace(plain.token().split("\\.")[1], Base64Url.encode(escaped)));

        JWEObject seal = opened(sign(Delegation.of(parent, "intern")));

        assertEquals("JWT", seal.getHeader().getContentType());
        assertEquals(parent.token(), seal.getPayload().toString());
    }

    private static JWEObject opened(Voucher child) throws JOSEException, ParseException {
        JWEObject seal = JWEObject.parse(child.sealedAncestors().split("~")[0]);
        seal.decrypt(new X25519Decrypter(Minting.SEALING_JWK));
        return seal;
    }

    private static Voucher sign(Delegation delegation) {
        return delegation.sign(Minting.KEY, Minting.SEALING_KEY);
    }

    private static String refusal(Delegation delegation) {
        return assertThrows(PerproException.class, () -> sign(delegation)).reason();
    }
}
