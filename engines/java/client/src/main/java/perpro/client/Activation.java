package perpro.client;

import java.util.Map;

/** One run of a workflow. */
public final class Activation {
    private final String id;
    private final String state;

    Activation(Map<String, Object> document) {
        id = Names.name(document.get("id"), "'id'");
        state = Names.name(document.get("state"), "'state'");
    }

    /** {@return the id by which to inspect or abort it} */
    public String id() {
        return id;
    }

    /** {@return one of pending, active, paused, failed, completed and aborted} */
    public String state() {
        return state;
    }

    @Override
    public String toString() {
        return "Activation " + Names.quote(id) + ", " + Names.quote(state);
    }
}
