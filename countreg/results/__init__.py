"""What a fit gives: its summary, predictions, diagnostics, plots and storage."""
