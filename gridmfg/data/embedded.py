"""Mean days computed from public data. docs/data.md gives the command behind each."""

from gridmfg.arrays import read_only

# fmt: off
GB_DEMAND = read_only([
    22049.9, 21899.0, 21549.7, 21265.0, 20877.7, 20537.6, 20252.4, 20037.6,
    19920.3, 19895.5, 20336.3, 21053.5, 22875.8, 24447.5, 26384.5, 27465.8,
    28534.2, 28835.6, 29258.4, 29146.3, 28917.0, 28689.9, 28538.2, 28411.7,
    28506.0, 28366.1, 28153.9, 27907.2, 27852.6, 27885.3, 28141.3, 28795.1,
    29806.9, 30920.3, 31988.1, 32541.1, 32725.2, 32675.2, 32344.6, 31746.8,
    31043.2, 30219.6, 29222.9, 28054.6, 26713.6, 25342.9, 23824.6, 22699.5,
])
"""Great Britain's national demand in 2022, in MW by half hour of the local clock.

Supported by National Energy SO Open Data (NESO Open Data Licence).
"""
# fmt: on
