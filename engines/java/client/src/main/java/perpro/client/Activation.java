package perpro.client;

import java.util.Map;
import java.util.Optional;

/** One run of a workflow. */
public final class Activation {
    private final String id;
    private final String state;
    private final String receipt;

    Activation(Map<String, Object> document, String receipt) {
        this.receipt = receipt;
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

    /**
     * {@return the provider's signed receipt for the request, if it gives receipts} It is not checked here. Keep it:
     * it exposes a history that leaves the request out.
     */
    public Optional<String> receipt() {
        return Optional.ofNullable(receipt);
    }

    @Override
    public String toString() {
        return "Activation " + Names.quote(id) + ", " + Names.quote(state);
    }
}
