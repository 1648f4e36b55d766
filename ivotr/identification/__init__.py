"""One small class for each way of identifying a value."""
