"""The engine: it gives numbers and findings, and no sentences."""
