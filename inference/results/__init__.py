"""What a fit returns: a result, its tables and ArviZ groups, its LOO and predictions, and its files."""
