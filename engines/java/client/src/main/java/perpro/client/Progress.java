package perpro.client;

import java.util.Collections;
import java.util.List;
import java.util.Map;
import java.util.stream.Collectors;

/** How far an activation has come. All of it is another company's word. */
public final class Progress {
    private final String state;
    private final List<Step> steps;
    private final Map<String, Object> variables;

    Progress(Map<String, Object> document) {
        state = Names.name(document.get("state"), "'state'");
        steps = Json.list(document, "steps").stream()
                .map(step -> new Step(Json.object(step, "a step")))
                .collect(Collectors.toUnmodifiableList());
        variables = Collections.unmodifiableMap(Json.object(document.get("variables"), "'variables'"));
    }

    /** {@return one of pending, active, paused, failed, completed and aborted} */
    public String state() {
        return state;
    }

    /** {@return the steps that the process has reached} */
    public List<Step> steps() {
        return steps;
    }

    /** {@return the process's variables as JSON values, which are its result once it has completed} */
    public Map<String, Object> variables() {
        return variables;
    }

    /** A step that a process has reached. */
    public static final class Step {
        private final String name;
        private final String state;

        private Step(Map<String, Object> document) {
            name = Json.text(document, "name");
            state = Json.text(document, "state");
        }

        /** {@return its name in the definition} */
        public String name() {
            return name;
        }

        /** {@return one of active, completed and aborted} */
        public String state() {
            return state;
        }
    }
}
