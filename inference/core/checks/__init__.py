"""The checks that hold for any model. No check reads the truth."""
