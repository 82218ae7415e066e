"""The learning, on arrays alone: NumPy and SciPy, with no circuits and no devices."""
