"""Flow logs in, bytes per second out: lines → flows → a tally → pieces of days → a sample."""
