"""Dask: connecting, memory, and the tasks that workers run."""
