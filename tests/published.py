"""Numbers that papers and other programs print for Munnell's states and for Columbus.

A test is (tested, adjusted for, statistic). The impacts of a term are direct, indirect and total.
"""

LEILUO_TABLE_23 = [
    (["time_lag"], [], 498.779),
    (["time_lag"], ["spacetime_lag", "spatial_lag"], 497.882),
    (["spacetime_lag"], [], 31.741),
    (["spacetime_lag"], ["spatial_lag", "time_lag"], 50.787),
    (["spatial_lag"], [], 77.841),
    (["spatial_lag"], ["spacetime_lag", "time_lag"], 76.062),
    (["spacetime_lag", "spatial_lag", "time_lag"], [], 576.657),
]

STATES_IMPACTS = {
    "within": {
        "log(pcap)": [-0.04750368, -0.016719632, -0.064223312],
        "log(pc)": [0.19114153, 0.067275126, 0.25841666],
        "log(emp)": [0.63745978, 0.22436352, 0.8618233],
        "unemp": [-0.0045702738, -0.0016085764, -0.0061788502],
    },
    "random": {
        "log(pcap)": [0.013028574, 0.0024118798, 0.015440454],
        "log(pc)": [0.22700903, 0.042024438, 0.26903347],
        "log(emp)": [0.67513883, 0.12498326, 0.8001221],
        "unemp": [-0.0058345619, -0.0010801076, -0.0069146695],
    },
}
"""splm 1.6-5: impacts of spml(lag=TRUE, spatial.error="none"), with individual effects."""

COLUMBUS_LM = [
    (["spatial_lag", "spatial_error"], [], 7.88918951),
    (["spatial_error"], [], 4.61112584),
    (["spatial_error"], ["spatial_lag"], 0.0335141071),
    (["spatial_lag"], [], 7.85567541),
    (["spatial_lag"], ["spatial_error"], 3.27806367),
]
"""spreg 1.9.0: LMtests of OLS, for CRIME ~ INC + HOVAL."""

COLUMBUS_DURBIN = {
    "RS_gamma": (6.13760415, 0.0464767973),
    "RS_gamma^P": (2.89305458, 0.235386298),
    "RS_gamma_rho": (10.74873, 0.0131651545),
    "RS_gamma_lambda": (10.74873, 0.0131651545),
    "RS_rho": (7.85567541, 0.00506614233),
    "RS_lambda": (4.61112584, 0.031765172),
    "RS_rho^P": (3.27806367, 0.0702117201),
    "RS_rho^X": (4.61112584, 0.031765172),
}
"""From the same call, under our labels: the statistic and its p-value."""

COLUMBUS_FITS = {
    "lag": (
        [46.851431, -1.0735335, -0.26999712, 0.40388969],
        [7.3147536, 0.31087219, 0.090128021, 0.12071313],
        -183.168280036,
    ),
    "sdm": (
        [45.592893, -0.93908797, -0.29960542, -0.61837492, 0.2666146, 0.38250623],
        [13.128679, 0.33822927, 0.090843401, 0.57705245, 0.18397103, 0.16237482],
        -182.016116444,
    ),
    "error": (
        [61.053618, -0.99547272, -0.30797937, 0.5208877],
        [5.3148748, 0.33702506, 0.092583525, 0.1412862],
        -184.155204672,
    ),
    "sdem": (
        [73.258655, -1.0695301, -0.28034411, -1.1967736, 0.14675848, 0.37612919],
        [8.5280437, 0.32471853, 0.091809291, 0.56896762, 0.20087215, 0.16554031],
        -182.232889737,
    ),
    "sac": (
        [49.051432, -1.0687814, -0.28311351, 0.35326182, 0.13199356],
        [10.054986, 0.33283889, 0.091525781, 0.19669356, 0.29904898],
        -183.073125461,
    ),
    "slx": (
        [74.028996, -1.1081273, -0.29490952, -1.3834468, 0.22615378],
        [6.7218036, 0.37499564, 0.1013524, 0.5591789, 0.20261692],
        -184.098516265,
    ),
}
"""spatialreg 1.2-6: the estimates, standard errors and log likelihood of lagsarlm, errorsarlm, sacsarlm and lmSLX."""

COLUMBUS_IMPACTS = {
    "lag": {"INC": [-1.1225156, -0.67838175, -1.8008973], "HOVAL": [-0.28231628, -0.1706152, -0.45293148]},
    "sdm": {"INC": [-1.041808, -1.4804246, -2.5222326], "HOVAL": [-0.28363249, 0.23020552, -0.053426971]},
    "sdem": {"INC": [-1.0695301, -1.1967736, -2.2663036], "HOVAL": [-0.28034411, 0.14675848, -0.13358563]},
    "slx": {"INC": [-1.1081273, -1.3834468, -2.4915741], "HOVAL": [-0.29490952, 0.22615378, -0.068755742]},
}
COLUMBUS_IMPACT_ERRORS = {
    "sdem": {"INC": [0.34267213, 0.60042567, 0.65527667], "HOVAL": [0.0968854, 0.21197832, 0.24519842]},
    "slx": {"INC": [0.37499564, 0.5591789, 0.49281965], "HOVAL": [0.1013524, 0.20261692, 0.20496256]},
}
"""spatialreg 1.2-6: impacts of those fits, and their standard errors where it does not simulate them."""
