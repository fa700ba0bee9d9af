package perpro.jbpm;

import com.fasterxml.jackson.core.JsonLocation;
import com.fasterxml.jackson.core.JsonProcessingException;
import com.fasterxml.jackson.dataformat.toml.TomlMapper;
import java.io.IOException;
import java.nio.file.FileSystemException;
import java.nio.file.Files;
import java.nio.file.Path;
import java.text.Normalizer;
import java.time.Duration;
import java.util.LinkedHashMap;
import java.util.Map;
import java.util.Set;
import java.util.TreeSet;

/** The operator's file. Its steps are written as those of the mock engines are. */
final class Settings {
    final String principal;
    final Gateways gateways;
    /** How often a waiting renewal is asked for again, and the database is searched for open steps. */
    final Duration recheck;
    /** By work item name. */
    final Map<String, Step> steps = new LinkedHashMap<>();

    private Settings(Path file) throws IOException {
        SettingsTable top = new SettingsTable(new TomlMapper().readTree(Files.readString(file)), "");
        if (top.positive("version", 0) != 1) {
            throw top.fault("version", "must be 1");
        }
        SettingsTable table = top.allowOnly("version", "outsourcing").table("outsourcing")
                .allowOnly("gateway", "gateways", "principal", "key_file", "recheck_seconds", "steps");
        SettingsTable named = table.table("steps");
        named.keys().forEach(name -> steps.put(name, new Step(named.table(name))));
        if (steps.isEmpty()) {
            throw table.fault("steps", "needs at least one step");
        }
        recheck = Duration.ofSeconds(table.positive("recheck_seconds", 60));
        principal = Normalizer.normalize(table.text("principal"), Normalizer.Form.NFC);
        Set<String> engines = new TreeSet<>();
        steps.values().forEach(step -> engines.addAll(step.calledEngines()));
        gateways = new Gateways(table, engines, principal, file.resolveSibling(table.text("key_file")));
    }

    static Settings load(Path file) {
        try {
            return new Settings(file);
        } catch (JsonProcessingException error) { // its message quotes the file, which may be a key by mistake
            JsonLocation place = error.getLocation();
            throw new IllegalArgumentException(
                    file + ": is not TOML" + (place == null ? "" : ", in line " + place.getLineNr()));
        } catch (IOException error) {
            Object which = error instanceof FileSystemException ? ((FileSystemException) error).getFile() : file;
            throw new IllegalArgumentException(which + ": cannot be read (" + error.getClass().getSimpleName() + ")");
        } catch (IllegalArgumentException error) {
            throw new IllegalArgumentException(file + ": " + error.getMessage());
        }
    }
}
