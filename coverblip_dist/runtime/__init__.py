"""Pools, workers and memory accounts. Nothing here knows of MRI."""
