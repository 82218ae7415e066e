"""What to do with a call: predict, measure or train, and what that costs."""
