"""The forms in which users have games. Each yields one edge list, which is checked once."""
