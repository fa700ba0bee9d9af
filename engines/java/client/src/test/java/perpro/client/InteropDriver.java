package perpro.client;

import static java.nio.charset.StandardCharsets.UTF_8;

import java.io.BufferedReader;
import java.io.IOException;
import java.io.InputStream;
import java.io.InputStreamReader;
import java.math.BigDecimal;
import java.nio.file.Files;
import java.nio.file.Path;
import java.security.GeneralSecurityException;
import java.security.KeyStore;
import java.security.cert.CertificateFactory;
import java.time.Duration;
import java.time.Instant;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import java.util.concurrent.CompletionException;
import java.util.stream.Collectors;
import javax.net.ssl.SSLContext;
import javax.net.ssl.TrustManagerFactory;

/** Lets the Python tests in tests/java call the library: one JSON line in, one out. */
public final class InteropDriver {
    private final Map<String, RenewalRequest> requests = new HashMap<>();

    private InteropDriver() {
    }

    public static void main(String[] arguments) throws IOException, GeneralSecurityException {
        InteropDriver driver = new InteropDriver();
        BufferedReader in = new BufferedReader(new InputStreamReader(System.in, UTF_8));
        for (String line = in.readLine(); line != null; line = in.readLine()) {
            Map<String, Object> answer = new HashMap<>();
            try {
                answer.put("result", driver.run(Json.readObject(line.getBytes(UTF_8))));
            } catch (CompletionException | PerproException | IllegalArgumentException error) {
                Throwable cause = error instanceof CompletionException ? error.getCause() : error;
                answer.put("reason", cause instanceof PerproException ? ((PerproException) cause).reason() : "input");
                answer.put("message", cause.getMessage());
            }
            System.out.write(Json.write(answer));
            System.out.println();
        }
    }

    private Object run(Map<String, Object> call) throws IOException, GeneralSecurityException {
        Voucher voucher = Voucher.parse(Json.text(call, "voucher"));
        switch (Json.text(call, "do")) {
            case "read":
                return claimsOf(voucher);
            case "delegate":
                return delegate(voucher, call).token();
            case "start":
                List<Voucher> handed = texts(call, "handed").stream().map(Voucher::parse).collect(Collectors.toList());
                Map<String, Object> variables = Json.object(call.get("variables"), "variables");
                return client(call).start(voucher, variables, handed, Json.text(call, "once")).join().id();
            case "inspect":
                Progress progress = client(call).inspect(voucher, Json.text(call, "id")).join();
                return Map.of("state", progress.state(), "variables", progress.variables(), "steps",
                        progress.steps().stream().collect(Collectors.toMap(Progress.Step::name, Progress.Step::state)));
            case "abort":
                return client(call).abort(voucher, Json.text(call, "id")).join().state();
            case "receipt":
                try {
                    return client(call).abort(voucher, Json.text(call, "id")).join().receipt().orElse(null);
                } catch (CompletionException refusal) {
                    return ((PerproException) refusal.getCause()).receipt().orElse(null);
                }
            case "renew":
                requests.put(voucher.token(), client(call).requestRenewal(voucher).join());
                return null;
            case "take":
                return take(client(call), requests.get(voucher.token()));
            default:
                throw new IllegalStateException("no such call");
        }
    }

    private static Object take(GatewayClient gateway, RenewalRequest request) {
        for (RenewalAnswer answer : gateway.renewalAnswers(List.of(request)).join()) {
            gateway.acknowledge(answer).join();
            return answer.renewed().map(Voucher::token).orElse("declined");
        }
        return null;
    }

    private static Map<String, Object> claimsOf(Voucher voucher) {
        Map<String, Object> claims = new HashMap<>(Map.of(
                "jti", voucher.id(), "iss", voucher.issuer(), "sub", voucher.subject(),
                "wei", voucher.engine(), "wfi", voucher.workflow(), "actions", voucher.actions(),
                "iat", voucher.issuedAt().getEpochSecond(), "exp", voucher.expiresAt().getEpochSecond()));
        voucher.notBefore().ifPresent(time -> claims.put("nbf", time.getEpochSecond()));
        voucher.depth().ifPresent(depth -> claims.put("depth", depth));
        if (!voucher.caveats().isEmpty()) {
            claims.put("caveats", voucher.caveats());
        }
        return claims;
    }

    private static Voucher delegate(Voucher parent, Map<String, Object> call)
            throws IOException, GeneralSecurityException {
        Delegation delegation = Delegation.of(parent, Json.text(call, "subject"));
        if (call.containsKey("actions")) {
            delegation.actions(texts(call, "actions"));
        }
        if (call.containsKey("seconds")) {
            delegation.validFor(Duration.ofSeconds((Integer) call.get("seconds")));
        }
        if (call.containsKey("not_before")) {
            delegation.notBefore(Instant.ofEpochSecond(((Number) call.get("not_before")).longValue()));
        }
        if (call.containsKey("caveat")) {
            delegation.caveat(Json.object(call.get("caveat"), "caveat"));
        }
        if (call.containsKey("budget")) {
            delegation.budget("amount", new BigDecimal(Json.text(call, "budget")), Period.IN_ALL, List.of("start"))
                    .uses(3, Period.YEAR, List.of("abort"))
                    .ownInstances();
        }
        SealingKey sealingKey = call.containsKey("sealing_key")
                ? SealingKey.load(Path.of(Json.text(call, "sealing_key")))
                : client(call).sealingKey(parent.engine()).join();
        return delegation.sign(SigningKey.load(Path.of(Json.text(call, "key"))), sealingKey);
    }

    private static GatewayClient client(Map<String, Object> call) throws IOException, GeneralSecurityException {
        SigningKey key = SigningKey.load(Path.of(Json.text(call, "key")));
        GatewayClient.Builder builder = GatewayClient.builder(Json.text(call, "url"), Json.text(call, "name"), key);
        if (call.containsKey("authority")) {
            builder.sslContext(trusting(Path.of(Json.text(call, "authority"))));
        }
        return builder.build();
    }

    private static SSLContext trusting(Path certificate) throws IOException, GeneralSecurityException {
        KeyStore store = KeyStore.getInstance(KeyStore.getDefaultType());
        store.load(null, null);
        try (InputStream in = Files.newInputStream(certificate)) {
            store.setCertificateEntry("authority", CertificateFactory.getInstance("X.509").generateCertificate(in));
        }
        TrustManagerFactory trust = TrustManagerFactory.getInstance(TrustManagerFactory.getDefaultAlgorithm());
        trust.init(store);
        SSLContext context = SSLContext.getInstance("TLS");
        context.init(null, trust.getTrustManagers(), null);
        return context;
    }

    private static List<String> texts(Map<String, Object> call, String name) {
        return Json.list(call, name).stream().map(String.class::cast).collect(Collectors.toList());
    }
}
