"""Estimating what the scanner and the patient did: delays, poses, spikes and ghosts."""
