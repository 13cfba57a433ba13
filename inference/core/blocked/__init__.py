"""The mean field over blocks of steps, for any model. A block of one step is MRBLaT's family."""
