"""Whether the data can be those of this game. A check gives warnings, and changes no result."""
