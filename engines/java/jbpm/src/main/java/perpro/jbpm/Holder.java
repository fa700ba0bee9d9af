package perpro.jbpm;

import java.util.Objects;
import java.util.concurrent.CompletableFuture;
import org.drools.core.process.instance.WorkItemManager;
import perpro.client.Voucher;

/** A process instance that wants a voucher kept renewed: for as long as it runs, or while one work item is open. */
final class Holder {
    private static final long WHOLE_PROCESS = -1;

    final Container container;
    final long processId;
    private final long workItemId;

    Holder(Container container, long processId) {
        this(container, processId, WHOLE_PROCESS);
    }

    Holder(Container container, long processId, long workItemId) {
        this.container = container;
        this.processId = processId;
        this.workItemId = workItemId;
    }

    /** Asks the database, since the process may have ended or moved on at another server. */
    CompletableFuture<Boolean> stillNeeds(Voucher voucher) {
        return container.transact(processId, false, session -> new ProcessVouchers(session, processId).has(voucher)
                && (workItemId == WHOLE_PROCESS
                    || ((WorkItemManager) session.getWorkItemManager()).getWorkItem(workItemId) != null));
    }

    /** Whether the process has the new voucher afterwards. */
    CompletableFuture<Boolean> store(Voucher old, Voucher renewed) {
        return container.transact(
                processId, false, session -> new ProcessVouchers(session, processId).replace(old, renewed));
    }

    @Override
    public boolean equals(Object other) {
        if (!(other instanceof Holder)) {
            return false;
        }
        Holder that = (Holder) other;
        return container == that.container && processId == that.processId && workItemId == that.workItemId;
    }

    @Override
    public int hashCode() {
        return Objects.hash(container, processId, workItemId);
    }
}
