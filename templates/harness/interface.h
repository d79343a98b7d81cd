/* What Python, the closed loop and a compiled controller know of each other.
 * cffi reads this text too, so it holds nothing for the preprocessor. */

/* One generated controller, with every code widened to 32 bits. */
typedef struct {
    int64_t size; /* of its state, in bytes */
    void (*init)(void *state);
    int32_t (*take_over)(void *state, const int32_t *sensors, const int32_t *commands); /* or null */
    int32_t (*refer)(void *state, const int32_t *references); /* its status, or -1 if it gives none */
    int32_t (*step)(void *state, const int32_t *sensors, int32_t *commands);
    void (*peek)(const void *state, int32_t *memory);
    void (*poke)(void *state, const int32_t *memory);
} Controller;

/* How noise, jitter and disturbance are chosen. */
enum {
    QUIET,  /* there are none */
    RANDOM, /* uniformly within their limits */
    HARSH   /* at their limits, and by the plan once that has begun */
};

/* The first time that something went wrong. */
typedef struct {
    int64_t sample; /* negative while it has not happened */
    int64_t which;
} Event;

/* A period is divided at `cuts` instants. A tick leads from one to the next; tick 0 is the first sample.
 * A period begins at the earliest time at which its sample may be taken. */
typedef struct {
    /* The rig. */
    const Controller *controller;
    void *state;
    void *trial; /* room for a copy of the state */
    int32_t *memory; /* room for the controller's words of memory */
    int64_t words;   /* how many of those are in `fresh` */
    const int64_t *fresh; /* the words that are not copies of other words */
    int64_t cuts;
    const double *noise;   /* in counts */
    const double *disturbance;
    const int32_t *sensor_low, *sensor_high, *command_low, *command_high; /* in counts */
    const int32_t *sensor_origin, *command_origin; /* the codes of count 0 */
    int64_t earliest, latest, nominal; /* ticks from a period's start to its command's arrival */
    int64_t punctual, last_reading;    /* the cuts of a sample that is on time, and of the latest one */
    int32_t harmless;                  /* the status bits that the claim allows */
    const int64_t *tracked;            /* the sensor of each setpoint */

    /* A linear plant. */
    const double *flows;   /* for each cut, the columns that take `vector` and 1 to the next x */
    const double *reading; /* the rows that take x, the applied command and 1 to sensor counts */

    /* Any other plant, whose equations are in absolute values. */
    const double *parameters;
    const double *centre; /* the state at x = 0 */
    const double *sensor_zero, *sensor_step, *actuator_zero, *actuator_step;
    const double *tolerance; /* of each state, in one step of the integrator */
    const double *lengths;   /* of each cut's tick, in seconds */
    const int64_t *alike;    /* for each cut, the first whose tick is as long */
    double *jacobian, *tables;
    int64_t *tabulated; /* for each cut, how many levels of its tables fit the Jacobian */
    int64_t wasted;     /* steps beyond one a tick since the Jacobian was taken; negative if there is none */
    int64_t effort;     /* steps in this run, and other work as the steps that cost as much */

    /* The run. */
    const double *load;
    const int64_t *changes; /* rows of a sample and the setpoints, in counts; the last row never comes */
    const int64_t *windows; /* the first and last tick of each stretch that counts for `worst`; likewise */
    const double *rests;    /* the rest point in each of those stretches */
    int64_t follow_from;    /* the first tick that counts for `following` */
    int32_t signals; /* QUIET, RANDOM or HARSH */
    uint64_t random;

    /* Row j of the plan serves sample plan_begin + j; it then repeats with the opposite sign. A row holds
     * what the adversary gains from each command, fresh word and sensor count, from each command
     * arriving early, and from each disturbance over each cut. */
    const double *plan;
    int64_t plan_begin, plan_length;
    const double *gains; /* the row in force, or null */
    double side;

    /* Where the run stands. */
    int64_t tick, cut, samples;
    int64_t reading_cut; /* of this period's sample */
    double *earlier;     /* the sensors' true values a tick before this period, in counts */
    int64_t *references; /* in counts */
    double *vector; /* x about the operating point, the applied command in counts, disturbance plus load */
    int32_t *sensors, *commands; /* codes */
    int32_t status;
    int64_t depth;    /* `queue` holds the commands of this many samples */
    double *queue;
    int64_t slots;    /* a power of two above `latest` */
    int64_t *due;     /* for each tick, modulo `slots`, the sample whose command arrives then */
    int64_t applied;  /* the sample whose command acts now */
    double *levels;   /* of each sensor's noise and each disturbance, within -1..1 */
    int64_t *dwells;  /* how much longer each level lasts */

    /* What was seen. */
    double *worst, *peak;
    int64_t *worst_tick, *peak_tick;
    double *following; /* each tracked sensor's greatest distance from its setpoint, in counts */
    int64_t *following_tick;
    int32_t flags; /* every status bit so far, but the harmless ones */
    Event clipped, flagged, overdriven, diverged;
    int32_t *log; /* rows of sensors, commands, status and the sample's cut */
    int64_t log_room;
    double *path; /* rows of x and the applied command */
    int64_t path_room;
} Loop;

/* No name has an underscore, so none can be that of a generated function. */
const Controller *qsdgenController(void);
void qsdgenLook(Loop *loop);
void qsdgenRead(Loop *loop);
void qsdgenBeginTick(Loop *loop);
void qsdgenEndTick(Loop *loop);
void qsdgenAdvance(Loop *loop, int64_t ticks, int64_t steps);
