"""Wire the steps together, and hold the results that users see."""
