"""Nearest-neighbour actions."""
