"""Games, learners and values as users type them, in flags, sweep files and selections."""
