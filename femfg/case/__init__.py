"""What the user states: the game, its discretisation and the data. No solver is imported."""
