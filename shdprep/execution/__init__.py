"""Running scans: resources, worker processes, locks, logs and plugins."""
