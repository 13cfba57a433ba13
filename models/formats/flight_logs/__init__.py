"""Flight logs, which give a scenario its true track.

Each format's module turns a file into `LoggedRows`, and `flight_log.py` makes one track of them.
"""
