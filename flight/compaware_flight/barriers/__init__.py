"""The shapes that a flight keeps clear of. `tracking.barriers` holds the filter that sees to it."""
