"""Results and checkpoints on disk: netCDF-4, with nothing in it but arrays, text and JSON."""
