"""Finding and reading scans in each layout, and naming and writing derivatives."""
