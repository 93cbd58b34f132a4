"""From a scan store to maps."""
