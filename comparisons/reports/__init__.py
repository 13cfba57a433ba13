"""Tables, figures, verdicts and report.html."""
