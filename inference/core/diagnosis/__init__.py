"""How far a fit is from the posterior: from a reference's summary, or from an estimate that needs no reference."""
