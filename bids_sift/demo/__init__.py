"""A simulated cohort with planted errors, for trying the program without data."""
