"""What outlives a process: the measurement store and saved models."""
