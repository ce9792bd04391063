"""What a fit says: summaries, selection, prediction and diagnostics."""
