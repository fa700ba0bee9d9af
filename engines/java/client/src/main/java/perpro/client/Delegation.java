package perpro.client;

import java.math.BigDecimal;
import java.time.Duration;
import java.time.Instant;
import java.time.temporal.ChronoUnit;
import java.util.ArrayList;
import java.util.Collection;
import java.util.LinkedHashMap;
import java.util.List;
import java.util.Locale;
import java.util.Map;
import java.util.Objects;
import java.util.function.UnaryOperator;
import java.util.stream.Collectors;

/**
 * Passes on some of a voucher, offline and with the holder's own key.
 *
 * <pre>{@code
 * Voucher child = Delegation.of(held, "clerk")
 *         .actions(List.of("inspect"))
 *         .validFor(Duration.ofHours(2))
 *         .sign(key, sealingKey);
 * }</pre>
 *
 * <p>What is left out is inherited. The parent's caveats stay in force, since the parent is sealed into the child.
 * A child that would outlive its parent ends with it. An instance is for one thread.
 */
public final class Delegation {
    private static final long MOST_USES = (1L << 53) - 1;
    private static final int MOST_DIGITS = 40;

    private final Voucher parent;
    private final String subject;
    private final List<Map<String, Object>> caveats = new ArrayList<>();
    private List<String> actions;
    private UnaryOperator<Instant> end;
    private Instant notBefore;
    private Integer depth;
    private int maxBytes = 65_536;
    private int maxLinks = 16;

    private Delegation(Voucher parent, String subject) {
        this.parent = parent;
        this.subject = Names.principal(subject, "the subject");
        actions = parent.actions();
        end = now -> parent.expiresAt();
    }

    /**
     * Begins a delegation.
     *
     * @param parent the voucher that the signer holds
     * @param subject the principal who is to get the new one
     * @return a delegation of all that the parent grants
     */
    public static Delegation of(Voucher parent, String subject) {
        return new Delegation(parent, subject);
    }

    /**
     * Passes on these actions alone.
     *
     * @param names one or more of the parent's actions
     * @return this delegation
     */
    public Delegation actions(Collection<String> names) {
        if (names.isEmpty()) {
            throw new IllegalArgumentException("a voucher needs at least one action");
        }
        actions = actionNames(names);
        return this;
    }

    /**
     * Ends the new voucher this long after it is signed.
     *
     * @param time a second or more
     * @return this delegation
     */
    public Delegation validFor(Duration time) {
        if (time.getSeconds() < 1) {
            throw new IllegalArgumentException("a voucher must be valid for at least a second");
        }
        end = now -> time.compareTo(Duration.between(now, parent.expiresAt())) < 0 ? now.plus(time) : Instant.MAX;
        return this;
    }

    /**
     * Ends the new voucher at a given time, in place of {@link #validFor}.
     *
     * @param time a time to come
     * @return this delegation
     */
    public Delegation until(Instant time) {
        Objects.requireNonNull(time, "time");
        end = now -> time;
        return this;
    }

    /**
     * Lets the new voucher begin later.
     *
     * @param time a time before its end
     * @return this delegation
     */
    public Delegation notBefore(Instant time) {
        notBefore = Objects.requireNonNull(time, "time");
        return this;
    }

    /**
     * Limits further delegation.
     *
     * @param delegations how many more may follow the new voucher; 0 is none
     * @return this delegation
     */
    public Delegation depth(int delegations) {
        if (delegations < 0) {
            throw new IllegalArgumentException("a depth is zero or more");
        }
        depth = delegations;
        return this;
    }

    /**
     * Limits how often the new voucher, its renewals and all that is delegated from them are used, taken together.
     *
     * @param atMost zero or more
     * @param per when the count starts again
     * @param counted the actions that count, such as {@code List.of("start")}
     * @return this delegation
     */
    public Delegation uses(long atMost, Period per, Collection<String> counted) {
        if (atMost < 0 || atMost > MOST_USES) {
            throw new IllegalArgumentException("the number of uses is zero or more, and under 2^53");
        }
        return total(Map.of("type", "uses", "at_most", atMost), per, counted);
    }

    /**
     * Limits what a variable adds up to under the new voucher, its renewals and all that is delegated from them. Any
     * other request that raises the variable of an instance draws the difference.
     *
     * @param variable its name. Dots lead to a member inside it
     * @param atMost zero or more, with up to 40 digits on each side of the point
     * @param per when the count starts again
     * @param counted the actions that must give an amount, such as {@code List.of("start")}
     * @return this delegation
     */
    public Delegation budget(String variable, BigDecimal atMost, Period per, Collection<String> counted) {
        long wholeDigits = (long) atMost.precision() - atMost.scale();
        if (atMost.signum() < 0 || atMost.scale() > MOST_DIGITS || wholeDigits > MOST_DIGITS) {
            throw new IllegalArgumentException(
                    "a budget is zero or more, with up to 40 digits on each side of the point");
        }
        String name = Names.name(variable, "the variable");
        return total(Map.of("type", "budget", "variable", name, "at_most", atMost.toPlainString()), per, counted);
    }

    /**
     * Keeps the new voucher to the activations that are started under it, its renewals and their descendants.
     *
     * @return this delegation
     */
    public Delegation ownInstances() {
        return caveat(Map.of("type", "own_instances"));
    }

    /**
     * Adds a restriction to those of the chain. A sidecar denies every request under a caveat that it does not
     * understand.
     *
     * @param caveat the JSON object, such as {@code Map.of("type", "variable", "variable", "amount", "at_most", "500")}
     * @return this delegation
     */
    public Delegation caveat(Map<String, ?> caveat) {
        Names.name(caveat.get("type"), "a caveat's 'type'");
        caveats.add(Json.readObject(Json.write(caveat)));
        return this;
    }

    /**
     * Names the sidecar's limits, where they are not the defaults.
     *
     * @param bytes the size of a whole voucher, by default 65,536
     * @param links the length of a chain, by default 16
     * @return this delegation
     */
    public Delegation limits(int bytes, int links) {
        if (bytes < 1 || links < 1) {
            throw new IllegalArgumentException("a limit is 1 or more");
        }
        maxBytes = bytes;
        maxLinks = links;
        return this;
    }

    /**
     * Signs the new voucher.
     *
     * @param key a key of the parent's subject
     * @param sealingKey the public key of the parent's engine
     * @return the new voucher
     * @throws PerproException as {@code expired} if the parent has ended, {@code rights_exceeded} if the new voucher
     *     would be wider, or {@code too_deep} or {@code too_large} if it would pass a limit
     * @throws IllegalArgumentException if it would end before it begins
     */
    public Voucher sign(SigningKey key, SealingKey sealingKey) {
        Instant now = Instant.now().truncatedTo(ChronoUnit.SECONDS);
        refuseWidening(now);
        long expiry = Math.min(end.apply(now).getEpochSecond(), parent.expiresAt().getEpochSecond());
        if (expiry <= now.getEpochSecond() || notBefore != null && expiry <= notBefore.getEpochSecond()) {
            throw new IllegalArgumentException("the voucher would expire before it starts");
        }
        String sealed = Folding.seal(parent, sealingKey);
        // Each seal in the list is one ancestor at least; a nested one may hide more.
        if (sealed.split("~").length + 1 > maxLinks) {
            throw PerproException.denial("too_deep",
                    "The chain would have more than " + maxLinks + " links. Ask for a voucher nearer the root.");
        }
        String token = key.sign(Map.of("kid", key.id(), "typ", Voucher.TYP), claims(now, expiry, sealed));
        if (token.length() > maxBytes) {
            throw PerproException.denial("too_large", "The voucher would have " + token.length()
                    + " bytes and the limit is " + maxBytes + ". Ask for one with fewer delegations behind it.");
        }
        return Voucher.parse(token);
    }

    private Delegation total(Map<String, ?> limit, Period per, Collection<String> counted) {
        if (counted.isEmpty()) {
            throw new IllegalArgumentException("a total counts at least one action");
        }
        Map<String, Object> caveat = new LinkedHashMap<>(limit);
        caveat.put("actions", actionNames(counted));
        if (Objects.requireNonNull(per, "per") != Period.IN_ALL) {
            caveat.put("per", per.name().toLowerCase(Locale.ROOT));
        }
        return caveat(caveat);
    }

    private static List<String> actionNames(Collection<String> names) {
        return names.stream().map(name -> Names.name(name, "an action")).distinct().collect(Collectors.toList());
    }

    private void refuseWidening(Instant now) {
        if (!parent.expiresAt().isAfter(now)) {
            throw PerproException.denial("expired",
                    "Your voucher expired at " + parent.expiresAt() + ". Ask for a renewal first.");
        }
        List<String> extra = new ArrayList<>(actions);
        extra.removeAll(parent.actions());
        if (!extra.isEmpty()) {
            throw exceeded("does not grant " + String.join(", ", extra));
        }
        if (parent.depth().isPresent() && (depth == null ? 0 : depth) >= parent.depth().getAsInt()) {
            throw exceeded("does not allow that many delegations");
        }
    }

    private PerproException exceeded(String how) {
        return PerproException.denial("rights_exceeded",
                "Your voucher " + how + ". Pass on less, or ask " + Names.quote(parent.issuer()) + " for more.");
    }

    private Map<String, Object> claims(Instant now, long expiry, String sealed) {
        Map<String, Object> claims = new LinkedHashMap<>();
        claims.put("jti", Base64Url.randomId());
        claims.put("iss", parent.subject());
        claims.put("sub", subject);
        claims.put("iat", now.getEpochSecond());
        claims.put("exp", expiry);
        if (notBefore != null) {
            claims.put("nbf", notBefore.getEpochSecond());
        }
        claims.put("wei", parent.engine());
        claims.put("wfi", parent.workflow());
        claims.put("actions", actions);
        if (depth != null || parent.depth().isPresent()) {
            claims.put("depth", depth != null ? depth : parent.depth().getAsInt() - 1);
        }
        if (!caveats.isEmpty()) {
            claims.put("caveats", caveats);
        }
        claims.put("parent", sealed);
        return claims;
    }
}
