"""Raw scans."""
