"""Finding the target in the echoes before any fit: peaks, bearings, a start and a rough track."""
