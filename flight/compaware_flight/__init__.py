"""Online learning and tracking control for quadrotors, over MAVLink."""
