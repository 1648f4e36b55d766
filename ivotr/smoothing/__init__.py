"""Regressions that shrink each term by the evidence for it. Arrays only."""
