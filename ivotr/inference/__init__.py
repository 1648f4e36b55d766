"""Standard errors: the sandwich, estimates, cross-fitting and robust sets."""
