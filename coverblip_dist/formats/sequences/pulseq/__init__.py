"""Pulseq files: from their events (`file`) to what they measure (`design`) and play (`train`)."""
