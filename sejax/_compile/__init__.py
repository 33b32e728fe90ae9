"""How sejax is compiled. No algorithm imports this package."""
