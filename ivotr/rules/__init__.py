"""From signed scores to a rule. Nothing here knows about instruments."""
