"""The surrogate models and their fitting, on arrays alone: NumPy and SciPy, with no circuits and no devices."""
