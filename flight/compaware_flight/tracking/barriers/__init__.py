"""The control barrier function (CBF) that keeps a flight clear of the barriers in its config."""
