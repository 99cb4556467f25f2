"""What stands between a controller and the vehicle: limits, hazards and the supervisor."""
