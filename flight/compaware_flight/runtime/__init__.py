"""What a flight needs of the operating system: child processes, byte pipes, and optional packages."""
