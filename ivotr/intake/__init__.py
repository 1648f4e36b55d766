"""From the user's formula, table and options to a checked study."""
