"""The largest problem and the largest input that qsdgen takes."""

MAX_STATES = 64
MAX_ACTUATORS = 16
MAX_SENSORS = 64
MAX_DISTURBANCES = 16
MAX_DELAY_PERIODS = 256
LONGEST_SHORT_DELAY = 12
"""Up to this many periods, each command on its way to the plant is a state like any other."""
MAX_CLOCK_ERROR = 0.5
MIN_BITS, MAX_BITS = 2, 32
MAX_COUNT = 2**31 - 1

MAX_MAGNITUDE = 1e100
"""Past this, or a positive size under its inverse, the squares that design takes leave the floats."""
MAX_ENTRIES = 100_000
"""Of any one array, checked before it is converted or made dense."""
MAX_LABEL_LENGTH = 200
MAX_NAME_LENGTH = 48
MAX_SPEC_BYTES = 2**20
MAX_TEXT_FILE_BYTES = 2**26
"""Of a plant file in Octave's text format, which may hold a whole workspace."""
MAX_NESTING = 8

MAX_PARAMETERS = 256
MAX_RANGED_PARAMETERS = 10
MAX_EQUATION_LINES = 500
MAX_EXPRESSION_LENGTH = 2000
MAX_EXPRESSION_NESTING = 32
MAX_EXPONENT = 64
MAX_OPERATIONS = 20_000
"""Of a whole plant."""

PLANT_LIMITS = (
    f"qsdgen takes at most {MAX_STATES} states, {MAX_ACTUATORS} actuators and {MAX_SENSORS} sensors: "
    "reduce the model first (balanced truncation, for one)"
)
