"""The forms in which users have games. Each yields one edge list, which is checked once."""

SUFFIXES = (".npz", ".efg", ".nfg", ".csv", ".tsv")  # of the files that `load_game` reads
