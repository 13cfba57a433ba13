"""The work behind a result's methods: ArviZ's layout, leave-one-out, and the track at other times."""
