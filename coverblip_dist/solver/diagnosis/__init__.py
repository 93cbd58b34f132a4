"""Whether a result can be trusted: what the scan samples, and what the model leaves of it."""
