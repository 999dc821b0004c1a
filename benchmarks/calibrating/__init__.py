"""The parts of calibration.py. They use only public names, so they run on any release."""
