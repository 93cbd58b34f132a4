"""From a raw or a simulated scan to a scan store."""
