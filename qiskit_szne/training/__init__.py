"""Training global surrogates, and validating them against drift."""
