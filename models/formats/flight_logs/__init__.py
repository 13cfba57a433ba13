"""Flight logs, which give a scenario its true track."""
