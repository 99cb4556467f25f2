"""The MAVLink connection to an autopilot."""
