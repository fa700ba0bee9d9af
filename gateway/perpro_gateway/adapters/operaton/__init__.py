"""Operaton and Camunda 7, which have the same REST API."""

from perpro_gateway.adapters.operaton.adapter import Operaton

ADAPTER = Operaton
