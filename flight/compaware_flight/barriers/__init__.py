"""Shapes that a flight keeps clear of, by a control barrier function (CBF) on the learned disturbance."""
