"""Finding and reading input in each layout."""
