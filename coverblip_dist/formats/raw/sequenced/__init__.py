"""Raw files whose header knows nothing of the sequence, read together with their Pulseq file."""
