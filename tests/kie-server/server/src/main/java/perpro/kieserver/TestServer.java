package perpro.kieserver;

import java.io.IOException;
import java.io.OutputStream;
import java.io.UncheckedIOException;
import org.springframework.boot.SpringApplication;
import org.springframework.boot.autoconfigure.SpringBootApplication;

/** A stock KIE Server that ends when its standard input does, and so never outlives whoever started it. */
@SpringBootApplication
public class TestServer {
    /**
     * Starts the server.
     *
     * @param arguments Spring Boot's properties
     */
    public static void main(String[] arguments) {
        Thread lifeline = new Thread(TestServer::haltAtEndOfInput, "lifeline");
        lifeline.setDaemon(true);
        lifeline.start();
        SpringApplication.run(TestServer.class, arguments);
    }

    private static void haltAtEndOfInput() {
        try {
            System.in.transferTo(OutputStream.nullOutputStream());
        } catch (IOException error) {
            throw new UncheckedIOException(error);
        } finally {
            Runtime.getRuntime().halt(0);
        }
    }
}
