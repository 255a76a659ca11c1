"""Nipype interfaces: each reads files, calls the science, and writes files."""

import os

# Nipype phones home when it is imported unless these are set.
os.environ.update(NO_ET="1", NIPYPE_NO_ET="1")
