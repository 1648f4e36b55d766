"""Text and clean columns to matrices, and the recipe for new rows. Only this uses formulaic."""
