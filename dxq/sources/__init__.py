"""One module per input format: bytes in, samples out. No statistics."""
