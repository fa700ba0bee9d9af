/**
 * Lets a jBPM process start and inspect processes at other companies. Begin at {@link perpro.jbpm.OutsourcingHandler}.
 *
 * <p>The engine's database is the only state that counts. What is in memory is rebuilt from the open work items, and
 * one thread owns all of it. No thread and no transaction waits for the gateway.
 */
package perpro.jbpm;
