"""What a run has to say: checks before and after it, remedies, and the summary."""
