"""Running a model's samplers, directly or as PyMC step methods."""
