"""jBPM 7, through KIE Server."""

from perpro_gateway.adapters.jbpm.adapter import Jbpm

ADAPTER = Jbpm
