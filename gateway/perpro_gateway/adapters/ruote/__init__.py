"""Ruote, through ruote-kit."""

from perpro_gateway.adapters.ruote.adapter import Ruote

ADAPTER = Ruote
