"""Results and checkpoints on disk: netCDF-4, with nothing in it but arrays, text and JSON."""

from tdmc._storage.netcdf import Contents, Entry, FilePath, Variable
from tdmc._storage.reservation import Reservation, save_shared
from tdmc._storage.result import Result, rebuild
