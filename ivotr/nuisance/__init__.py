"""The nuisance models: GLMs, g-estimation and cross-fitted learners."""
