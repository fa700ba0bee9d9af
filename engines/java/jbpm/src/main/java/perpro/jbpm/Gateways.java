package perpro.jbpm;

import java.io.IOException;
import java.nio.file.Files;
import java.nio.file.Path;
import java.util.Arrays;
import java.util.HashMap;
import java.util.Map;
import java.util.Objects;
import java.util.Set;
import org.slf4j.Logger;
import org.slf4j.LoggerFactory;
import perpro.client.GatewayClient;
import perpro.client.SigningKey;

/** The gateway of each engine that a step calls, and the key that proves our name at all of them. */
final class Gateways {
    private static final Logger LOG = LoggerFactory.getLogger(Gateways.class);

    private final String principal;
    private final Path keyFile;
    /** By engine. */
    private final Map<String, String> urls = new HashMap<>();
    /** By URL. They sign with {@link #key}. */
    private final Map<String, GatewayClient> clients = new HashMap<>();
    private byte[] keyBytes;
    private SigningKey key;

    Gateways(SettingsTable table, Set<String> engines, String principal, Path keyFile) throws IOException {
        this.principal = principal;
        this.keyFile = keyFile;
        if (table.keys().contains("gateways")) {
            SettingsTable named = table.table("gateways");
            named.keys().forEach(engine -> urls.put(engine, named.text(engine)));
        }
        for (String engine : engines) {
            if (!urls.containsKey(engine)) {
                if (isForeign(engine)) {
                    throw table.fault("gateways", "must name the gateway of " + engine + ", another company's engine");
                }
                urls.put(engine, table.text("gateway"));
            }
        }
        readKey();
        urls.keySet().forEach(this::of); // so that a bad URL stops the server from starting
    }

    synchronized GatewayClient of(String engine) {
        SigningKey current = key();
        return clients.computeIfAbsent(Objects.requireNonNull(urls.get(engine), "no step calls that engine"),
                url -> GatewayClient.builder(url, principal, current).build());
    }

    /** The file is read each time, so that a new key needs no restart. */
    synchronized SigningKey key() {
        try {
            readKey();
        } catch (IOException | IllegalArgumentException error) { // it may be half written
            LOG.warn("{} cannot be used ({}), so the key from before stays", keyFile, error.getClass().getSimpleName());
        }
        return key;
    }

    private void readKey() throws IOException {
        byte[] bytes = Files.readAllBytes(keyFile);
        if (!Arrays.equals(bytes, keyBytes)) {
            key = SigningKey.load(keyFile);
            keyBytes = bytes;
            clients.clear();
        }
    }

    private boolean isForeign(String engine) {
        String ours = organisationOf(principal);
        String theirs = organisationOf(engine);
        return !ours.isEmpty() && !theirs.isEmpty() && !ours.equals(theirs);
    }

    private static String organisationOf(String name) {
        return name.contains("@") ? name.substring(name.lastIndexOf('@') + 1) : "";
    }
}
