"""A server that speaks KIE Server 7's REST protocol and runs BPMN 2.0 on SpiffWorkflow."""
