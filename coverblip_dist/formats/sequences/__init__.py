"""Specs, schedules and Pulseq files."""
