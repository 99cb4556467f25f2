"""Controllers and stability certificates for learned control-affine systems."""
