"""Running a study's jobs on workers, saving each, and resuming."""
