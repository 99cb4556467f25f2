"""System identification: from a log to samples, and from samples to a prior, with what the data do and do not show."""
