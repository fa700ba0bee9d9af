package perpro.client;

/** The time over which a total is counted, by the calendar in UTC. */
public enum Period {
    /** The count never starts again. */
    IN_ALL,
    /** From midnight. */
    DAY,
    /** From Monday. */
    WEEK,
    /** From the first of the month. */
    MONTH,
    /** From 1 January. */
    YEAR
}
