"""A result in words: for the terminal, for a notebook, and as a page that can be mailed."""
