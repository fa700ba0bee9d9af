package perpro.jbpm;

/** The handler will not do a step, and leaves it to a person. The message holds no value of the process. */
final class Refusal extends RuntimeException {
    private static final long serialVersionUID = 1L;

    Refusal(String why) {
        super(why);
    }
}
