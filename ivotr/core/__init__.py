"""Array tools that every other part shares."""
