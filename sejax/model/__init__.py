"""Games and policies as flat tables, and one state's view of them."""
