"""Gaussian processes that count unfinished computation as uncertainty."""
