"""Off-grid maximum likelihood, source counting and standard errors."""
