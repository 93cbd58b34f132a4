"""Sequence and tissue parameters to fingerprints."""
