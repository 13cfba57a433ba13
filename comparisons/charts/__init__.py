"""Figures for print. Each is a `Chart` of plain numbers, which is drawn in the user's style or saved as PDF and CSV."""
