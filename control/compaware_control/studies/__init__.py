"""The paper's two simulations. Each module has a `run` that writes figures to a folder and returns a summary."""
