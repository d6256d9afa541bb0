"""What is assumed of the unknowns before the data: one file for each prior, and their choice."""
