import os

# The tests run side by side, one on each core.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[variable] = "1"
os.environ.update(NO_ET="1", NIPYPE_NO_ET="1")
