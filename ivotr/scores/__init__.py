"""The per-row scores whose means are values, bounds and effects. Arrays only."""
