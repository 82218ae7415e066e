"""From values at several noise factors to zero noise, on arrays alone."""
