"""From a formula and a frame to checked float arrays, and the recipe for new rows."""
