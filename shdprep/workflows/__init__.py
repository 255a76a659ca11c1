"""Nipype graphs, and how they are run."""

import shdprep.interfaces  # noqa: F401  (it turns Nipype's telemetry off before Nipype loads)
