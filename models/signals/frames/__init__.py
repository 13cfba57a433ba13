"""Pulses as frames of chirps, from radars anywhere in space: the matched filter in range, its rate and two angles."""
