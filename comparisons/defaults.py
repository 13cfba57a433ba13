"""Defaults that the commands' help shows too. It must appear at once, so this module imports nothing."""

COMPARED_METHODS = ("mrblat", "kalman", "nuts")
COMPARED_ON_ANY_MODEL = ("mrblat", "structured", "nuts")
CALIBRATED_METHODS = ("nuts", "mrblat", "structured")
SUITE_METHODS = ("mrblat", "structured")
CALIBRATION_RUNS = 200
FAULT_RUNS, MODELLED_FAULT_RUNS = 4, 64
PAPER_RUNS = 512
BATCH = 2  # runs in one Dask task. They are not vectorised: one run's sweeps already fill a core's vector units
