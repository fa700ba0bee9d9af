package perpro.jbpm;

import org.kie.server.services.api.KieContainerInstance;
import org.kie.server.services.api.KieServer;
import org.kie.server.services.api.KieServerEventListener;

/**
 * Takes up a container's open outsourcing steps when it starts. jBPM itself never hands a work item over twice.
 *
 * <p>KIE Server finds this class on its class path. It is public for that alone.
 */
public final class ResumeListener implements KieServerEventListener {
    /** Called by KIE Server. */
    public ResumeListener() {
    }

    @Override
    public void beforeServerStarted(KieServer server) {
        if (Outsourcing.isConfigured()) {
            Outsourcing.start(); // a fault in the file stops the server, and not its first process
        }
    }

    @Override
    public void beforeServerStopped(KieServer server) {
        Outsourcing.stop();
    }

    @Override
    public void afterContainerStarted(KieServer server, KieContainerInstance container) {
        if (Container.exists(container.getContainerId())) { // one with rules alone has no runtime manager
            Outsourcing.running().ifPresent(outsourcing -> outsourcing.attach(container.getContainerId()));
        }
    }

    @Override
    public void afterServerStarted(KieServer server) {
    }

    @Override
    public void afterServerStopped(KieServer server) {
    }

    @Override
    public void beforeContainerStarted(KieServer server, KieContainerInstance container) {
    }

    @Override
    public void beforeContainerStopped(KieServer server, KieContainerInstance container) {
    }

    @Override
    public void afterContainerStopped(KieServer server, KieContainerInstance container) {
    }

    @Override
    public void beforeContainerActivated(KieServer server, KieContainerInstance container) {
    }

    @Override
    public void afterContainerActivated(KieServer server, KieContainerInstance container) {
    }

    @Override
    public void beforeContainerDeactivated(KieServer server, KieContainerInstance container) {
    }

    @Override
    public void afterContainerDeactivated(KieServer server, KieContainerInstance container) {
    }
}
