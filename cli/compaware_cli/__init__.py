"""The `compaware` command."""
