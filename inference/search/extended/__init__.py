"""A rough path of an extended target."""
