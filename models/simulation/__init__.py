"""Scenarios, and the radar data that they give."""
