"""Any table to clean, typed columns, read once. Nothing here knows about formulas."""
