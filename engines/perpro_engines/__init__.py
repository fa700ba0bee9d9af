"""Mock Ruote and jBPM servers. Run them with `perpro engine`; they have no public Python API."""
