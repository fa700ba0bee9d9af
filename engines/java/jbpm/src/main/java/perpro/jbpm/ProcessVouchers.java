package perpro.jbpm;

import java.util.ArrayList;
import java.util.Collections;
import java.util.List;
import java.util.stream.Collectors;
import java.util.stream.Stream;
import org.kie.api.runtime.KieSession;
import org.kie.api.runtime.process.WorkflowProcessInstance;
import perpro.client.Voucher;

/** The vouchers that a process instance was handed. Use it inside one transaction. */
final class ProcessVouchers {
    private static final String VARIABLE = "perpro_vouchers";

    private final WorkflowProcessInstance process;
    private final List<Object> tokens = new ArrayList<>();

    ProcessVouchers(KieSession session, long processId) {
        process = (WorkflowProcessInstance) session.getProcessInstance(processId);
        Object value = process == null ? null : process.getVariable(VARIABLE);
        if (value instanceof List) {
            tokens.addAll((List<?>) value);
        }
    }

    List<Voucher> all() {
        return tokens.stream().flatMap(ProcessVouchers::readable).collect(Collectors.toList());
    }

    boolean has(Voucher voucher) {
        return tokens.contains(voucher.token());
    }

    /** Whether the process has the new voucher afterwards. */
    boolean replace(Voucher old, Voucher renewed) {
        if (Collections.replaceAll(tokens, old.token(), renewed.token())) {
            process.setVariable(VARIABLE, tokens);
        }
        return has(renewed);
    }

    private static Stream<Voucher> readable(Object token) {
        try {
            return Stream.of(Voucher.parse(String.valueOf(token)));
        } catch (IllegalArgumentException notAVoucher) {
            return Stream.empty();
        }
    }
}
