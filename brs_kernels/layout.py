"""Conventions that every back end shares: the moves, and where each finds its noise."""

#: With the intercept, 32 fields: the widest vector that the fused kernels are built for.
MAX_LEARNERS = 31

#: On a GPU, a program takes about this many rows of a chain before another is added.
ROWS_PER_PART = 1024

#: The extra move of one iteration. Each changes field j along one direction d_j.
NO_MOVE = 0
RESCALE = 1  #: d = w − its average, with τ scaled alike
LEVEL = 2  #: d = 1, shared between w and the global weight
RERANGE = 3  #: d = (the field with the same innovations under a neighbouring range) − w

#: Standard deviations of the random-walk steps on log τ within one rescaling move.
RESCALE_STEPS = (0.8, 0.4, 0.2, 0.08, 0.03, 0.01)

#: Rows of an iteration's scalar noise, (row, field).
MOVE_NORMAL = 0  #: six standard normals
MOVE_UNIFORM = 6  #: six uniforms
RANGE_SIDE = 12  #: a uniform: propose the range above or below
RANGE_ACCEPT = 13  #: a uniform
FIELD_GAMMA = 14  #: a standard gamma with the shape of τ²'s full conditional
NOISE_GAMMA = 15  #: the same for σ², in field 0
SCALAR_ROWS = 16

#: Terms of the Pólya-gamma series that are drawn one by one.
PG_TERMS = 8

#: Rows of an iteration's trace, (row, field). σ² is repeated along its row.
TRACE_LEVEL = 0
TRACE_FIELD_VARIANCE = 1
TRACE_RANGE = 2
TRACE_NOISE_VARIANCE = 3
TRACE_ROWS = 4

#: Entries of the flat vector of constants.
FIELD_SHAPE = 0
FIELD_SCALE = 1
NOISE_SCALE = 2
LEVEL_VARIANCE = 3
OVER_RELAXATION = (
    4  #: how far a site moves towards its draw: 1 is plain Gibbs, more is over-relaxed
)

#: The level move's Gram matrix is summed in float32 and is singular when learners coincide.
#: Its diagonal is raised by this share, the size of its rounding error, to keep it definite.
GRAM_GUARD = 2e-6

#: The last Philox counter, which keeps the uses of one key apart.
UNIT_STREAM = 0
PG_STREAM = 1
TARGET_STREAM = 2
SCALAR_STREAM = 3
