"""Helpers that know nothing of Gaussian processes: argument checks, devices, autograd modes and threads."""
