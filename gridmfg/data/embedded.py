"""Mean days computed from public data. docs/data.md gives the command behind each."""

import numpy as np

from gridmfg.support.arrays import Array, read_only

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
AUSGRID_HOME_DEMAND = read_only([
    0.318787, 0.267189, 0.247666, 0.235644, 0.220596, 0.212290, 0.206216, 0.207012,
    0.201017, 0.208184, 0.222181, 0.245110, 0.275522, 0.343468, 0.434772, 0.493797,
    0.514615, 0.490811, 0.454557, 0.408273, 0.372041, 0.346312, 0.340590, 0.326417,
    0.321534, 0.322571, 0.328065, 0.317535, 0.316842, 0.304258, 0.300629, 0.309248,
    0.335041, 0.377079, 0.457293, 0.602142, 0.716022, 0.747531, 0.747057, 0.715643,
    0.682310, 0.674086, 0.655561, 0.609849, 0.559572, 0.517222, 0.452103, 0.383879,
])
"""One home's gross demand on the weekdays of July 2012, in kWh by half hour: the mean of 300.

The first value is of 23:30 to 0:00, since the file's stamps mark the ends of its half hours.

From Ausgrid's solar home electricity data (CC BY 3.0 AU).
"""
CAISO_GROSS_LOAD = read_only([
    24525.1, 23454.8, 22683.3, 22211.2, 22090.7, 22468.2, 23421.2, 24365.6,
    24806.8, 24832.3, 24589.9, 24277.7, 24206.3, 24461.7, 25048.0, 25981.5,
    27299.2, 28883.7, 30102.3, 30348.8, 29923.6, 29060.8, 27733.4, 26022.1,
])
"""California ISO's demand in 2022, in MW by hour of the Pacific clock.

From the US Energy Information Administration's Form EIA-930 (public domain).
"""
CAISO_NET_LOAD = read_only([
    22182.5, 21155.3, 20449.1, 20058.1, 20045.1, 20446.4, 20148.7, 17361.2,
    14547.8, 13354.3, 12738.8, 12274.2, 12159.6, 12457.0, 13354.7, 15537.6,
    18814.1, 22538.0, 26328.7, 27745.3, 27477.1, 26616.1, 25333.9, 23648.3,
])
"""The same, less wind and solar generation."""
CAISO_SEASONS = read_only([
    [1.04417, 0.999121, 0.966772, 0.949091, 0.947596, 0.967451,
     0.981239, 0.934985, 0.878434, 0.847929, 0.825043, 0.805262,
     0.798206, 0.807472, 0.838121, 0.907467, 1.01296, 1.13736,
     1.25311, 1.29139, 1.27797, 1.2403, 1.18169, 1.10685,
     0, 0, 0, 0, 0, 0],
    [0.192657, 0.201158, 0.210142, 0.218462, 0.238036, 0.269032,
     0.206611, 0.0631948, -0.00801896, -0.0780831, -0.14301, -0.192651,
     -0.246542, -0.299561, -0.345803, -0.360619, -0.309737, -0.16456,
     -0.0181329, 0.0641367, 0.118108, 0.134936, 0.122709, 0.127537,
     0.000809062, 0.00290975, -0.1198, 0.226869, -0.113315, 0.208171],
    [0.0995558, 0.0454239, -0.00228772, -0.0434742, -0.0826249, -0.149159,
     -0.332138, -0.433072, -0.352983, -0.241365, -0.182287, -0.108763,
     -0.0391491, 0.0390767, 0.0961591, 0.0858535, 0.0335411, 0.0321688,
     0.166986, 0.296336, 0.31026, 0.293264, 0.263015, 0.205663,
     -0.000894766, -0.222035, 0.00975259, -0.0107511, 0.0233219, 0.123431],
    [0.125027, 0.0829079, 0.037473, -0.00182711, -0.0571975, -0.143894,
     -0.249714, -0.0815307, 0.111169, 0.189988, 0.23367, 0.26128,
     0.240801, 0.19966, 0.104146, -0.126563, -0.443274, -0.497969,
     -0.308357, -0.0650094, 0.0434502, 0.0832492, 0.134285, 0.128228,
     -5.96874e-05, -0.087287, -0.000733288, -0.0429765, -0.0787474, 0.110125],
    [0.392695, 0.355574, 0.306014, 0.250737, 0.172058, 0.0294239,
     -0.154332, -0.242452, -0.212348, -0.128135, -0.0718533, -0.0165207,
     0.0233947, 0.067631, 0.100613, 0.156419, 0.217291, -0.00266315,
     -0.206232, -0.281403, -0.299367, -0.24328, -0.142883, -0.0703806,
     8.13993e-05, 0.00539534, 0.0375172, -0.0207317, 0.00739588, 0.0850999],
    [0.134862, 0.113757, 0.0627828, -0.00797717, -0.182657, -0.451117,
     -0.310935, 0.219916, 0.200272, 0.159558, 0.139106, -0.000473789,
     -0.158202, -0.288791, -0.302072, -0.0745844, 0.271626, 0.202568,
     -0.0590706, -0.100132, -0.0938904, -0.0219925, 0.222164, 0.325284,
     4.94027e-05, 0.0142074, 0.0142178, -0.0353501, -0.0108119, 0.0386957],
    [0.115074, 0.12561, 0.094324, 0.0716585, 0.00539526, -0.137574,
     -0.26771, 0.0288595, -0.0471796, -0.0508769, 0.141909, 0.197535,
     0.162414, 0.0721976, -0.117895, -0.351918, -0.301706, 0.300764,
     0.516811, 0.150248, -0.0306065, -0.156884, -0.255538, -0.264914,
     -0.000133127, 0.0049233, -0.0324155, -0.0109078, -0.00659475, 0.031967],
])
"""A model for `synthetic_year`, fitted to each day's mean of that gross and net load in 2022."""
# fmt: on
HOURS, COMPONENTS, DAYS, SEED = 24, 6, 364, 2022


def fit_seasons(day_of_year: Array, days: Array) -> Array:
    """Fit the model of `synthetic_year` to `days` (days, 24), which may be in any unit."""
    shapes, features = days / days.mean(axis=1, keepdims=True), _fourier_features(day_of_year)
    mean = shapes.mean(axis=0)
    components = np.linalg.svd(shapes - mean, full_matrices=False).Vh[:COMPONENTS]
    components *= np.sign(components[:, :1])  # The decomposition leaves each sign open.
    weights = (shapes - mean) @ components.T
    seasonal = np.linalg.lstsq(features, weights)[0]
    noise = (weights - features @ seasonal).std(axis=0)
    return np.vstack([np.pad(mean, (0, 6)), np.column_stack([components, seasonal.T, noise])])


def synthetic_year(model: Array) -> Array:
    """The shapes (364, 24) of the days from 1 January, drawn from a small seasonal model.

    A shape is a day's 24 hours over their mean. It is the mean shape plus six principal components.
    Each component's weight follows two harmonics of the year, with normal noise around them.

    A model is an array (7, 30). Row 0 holds the mean shape. Each other row holds a component, then
    its weight's five coefficients on `_fourier_features`, and then the standard deviation of its
    noise.
    """
    # NumPy's legacy generator never changes its stream.
    draws = np.random.RandomState(SEED).standard_normal((DAYS, COMPONENTS))
    weights = _fourier_features(np.arange(DAYS)) @ model[1:, HOURS:-1].T + draws * model[1:, -1]
    return read_only(np.round(model[0, :HOURS] + weights @ model[1:, :HOURS], 5))


def _fourier_features(day_of_year: Array) -> Array:
    angles = np.outer(2 * np.pi * day_of_year / 365, [1, 2])
    return np.column_stack([np.ones(len(angles)), np.cos(angles), np.sin(angles)])


DAILY_SHAPE = read_only((CAISO_GROSS_LOAD + CAISO_NET_LOAD) / 2 / CAISO_GROSS_LOAD.mean())
"""The load of a market whose agents are half on the gross load, and half on the net load."""
