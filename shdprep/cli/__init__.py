"""Arguments, then one frozen Settings, then the run, then an exit code."""
