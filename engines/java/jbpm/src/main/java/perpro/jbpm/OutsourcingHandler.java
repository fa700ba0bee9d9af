package perpro.jbpm;

import org.kie.api.runtime.process.WorkItem;
import org.kie.api.runtime.process.WorkItemHandler;
import org.kie.api.runtime.process.WorkItemManager;
import org.kie.internal.runtime.Cacheable;

/**
 * Does an outsourcing step: starts or inspects a process at another company, under the engine's own key.
 *
 * <p>Register {@code new perpro.jbpm.OutsourcingHandler()} under the name of each step. The system property
 * {@code perpro.outsourcing} names the TOML file that has the gateway, the key and the steps. A process chooses a step
 * by its work item's name, and can change nothing else.
 *
 * <p>The handler returns at once. The call is made after the engine's transaction has committed, and the work item
 * stays open until there is an answer.
 */
public final class OutsourcingHandler implements WorkItemHandler, Cacheable {
    /** Makes a handler. All handlers of a JVM share one client and three threads. */
    public OutsourcingHandler() {
    }

    @Override
    public void executeWorkItem(WorkItem workItem, WorkItemManager manager) {
        Outsourcing outsourcing = Outsourcing.start();
        Container container = outsourcing.attach(deploymentOf(workItem));
        new VisitRecord(workItem).open();
        container.afterCommit(() -> outsourcing.begin(container, workItem.getProcessInstanceId(), workItem.getId()));
    }

    @Override
    public void abortWorkItem(WorkItem workItem, WorkItemManager manager) {
        Outsourcing.running().ifPresent(outsourcing -> {
            Container container = outsourcing.attach(deploymentOf(workItem));
            container.afterCommit(() -> outsourcing.cancel(container, workItem.getId()));
        });
    }

    /** Does nothing: the work of a container ends when the container does. */
    @Override
    public void close() {
    }

    private static String deploymentOf(WorkItem workItem) {
        return ((org.drools.core.process.instance.WorkItem) workItem).getDeploymentId();
    }
}
