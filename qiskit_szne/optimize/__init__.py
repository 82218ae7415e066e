"""Finding a minimum with few shots."""
