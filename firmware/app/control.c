/* The timed application: sample at kT, step, and write the command at kT + delay.
 *
 * The proof needs a command to be neither late nor early, so each waits in a ring until it is due.
 * Both instants are found by polling the clock, and no interrupt is used.
 */
#include "board.h"
#include "io.h"
#include "report.h"

/* The part of timing.delay that passes after io_write_actuators, in a bus or a driver. */
#ifndef ACTUATOR_LATENCY_NS
#define ACTUATOR_LATENCY_NS 0
#endif
#if ACTUATOR_LATENCY_NS > CONTROLLER_DELAY_NS
#error "the actuator's latency is more than timing.delay: raise timing.delay in the spec"
#endif

#define BILLION 1000000000ULL
#define WHOLE_TICKS(ns) ((ns) / BILLION * BOARD_CLOCK_HZ + (ns) % BILLION * BOARD_CLOCK_HZ / BILLION)
#define BILLIONTHS(ns) ((ns) % BILLION * BOARD_CLOCK_HZ % BILLION)

#if WHOLE_TICKS(CONTROLLER(PERIOD_NS)) < 2
#error "the period is too short for BOARD_CLOCK_HZ"
#endif
#if WHOLE_TICKS(2 * CONTROLLER(PERIOD_NS) + CONTROLLER_DELAY_NS) >= 0x7FFFFFFF
#error "the period and delay are too long for a 32-bit clock at BOARD_CLOCK_HZ: slow board_now down"
#endif

#define PERIOD ((uint32_t)WHOLE_TICKS(CONTROLLER(PERIOD_NS)))
#define HOLD ((uint32_t)WHOLE_TICKS(CONTROLLER_DELAY_NS - ACTUATOR_LATENCY_NS))
#define JITTER ((uint32_t)WHOLE_TICKS(CONTROLLER_JITTER_NS))
#define RING_SIZE ((unsigned)(HOLD / PERIOD + 2U))

/* The report is left alone this close to an instant, so that it cannot make one late. */
#define QUIET ((uint32_t)WHOLE_TICKS(40000ULL))

static struct {
    uint32_t due;
    actuator_count actuators[ACTUATORS];
} ring[RING_SIZE];
static unsigned oldest;
static unsigned vacant;

static CONTROLLER(state_t) state;
static uint32_t sample_due;
static uint32_t sample_due_billionths;

static bool is_before(uint32_t first, uint32_t second)
{
    return first - second >= 0x80000000UL;
}

static unsigned following(unsigned slot)
{
    return (slot + 1U == RING_SIZE) ? 0U : slot + 1U;
}

/* Returns the time at which the wait ended. */
static uint32_t wait_until(uint32_t instant)
{
    uint32_t now;

    while (is_before(now = board_now(), instant)) {
        if (instant - now > QUIET) {
            report_continue(now);
        }
    }
    return now;
}

/* Writes every command that is due no later than `limit`, each at its own instant. */
static void write_commands_due_by(uint32_t limit)
{
    for (; oldest != vacant && !is_before(limit, ring[oldest].due); oldest = following(oldest)) {
        const uint32_t due = ring[oldest].due;

        (void)wait_until(due);
        io_write_actuators(ring[oldest].actuators);
        const uint32_t lag = board_now() - due;
        report_longest(FIGURE_WRITE_LAG, lag);
        if (!is_before(lag, JITTER)) { /* the clock rounds down, so an equal reading may be too late */
            report_count(FIGURE_LATE);
        }
    }
}

/* The fraction of a tick is carried, so the period is exact on average whatever the clock's rate. */
static void advance_one_period(void)
{
    sample_due += PERIOD;
    sample_due_billionths += (uint32_t)BILLIONTHS(CONTROLLER(PERIOD_NS));
    if (sample_due_billionths >= (uint32_t)BILLION) {
        sample_due_billionths -= (uint32_t)BILLION;
        sample_due++;
    }
}

/* Returns the status of setting them. */
static unsigned follow_setpoints(void)
{
#if REFERENCES > 0
    sensor_count setpoints[REFERENCES];

    io_read_setpoints(setpoints);
#if CONTROLLER(SETPOINT_OUT_OF_RANGE) /* an older folder has neither this bit nor the status */
    return CONTROLLER(set_reference)(&state, setpoints);
#else
    CONTROLLER(set_reference)(&state, setpoints);
#endif
#endif
    return 0U;
}

static void compute_command(const sensor_count sensors[SENSORS])
{
    const unsigned setpoint_status = follow_setpoints();

    if ((CONTROLLER(step)(&state, sensors, ring[vacant].actuators) | setpoint_status) != 0U) {
        report_count(FIGURE_CLAMPED);
    }
    ring[vacant].due = sample_due + HOLD;
    vacant = following(vacant);
}

static void run_one_period(void)
{
    sensor_count sensors[SENSORS];

    write_commands_due_by(sample_due);
    const uint32_t sampled = wait_until(sample_due);
    io_read_sensors(sensors);

    /* With a delay of more than a period, an older command splits this one. Step in the longer part. */
    write_commands_due_by(sample_due + PERIOD / 2U);
    compute_command(sensors);
    const uint32_t finished = board_now();

    report_count(FIGURE_STEPS);
    report_longest(FIGURE_SAMPLE_LAG, sampled - sample_due);
    report_longest(FIGURE_BUSY, finished - sample_due);
    advance_one_period();
    if (is_before(sample_due, finished)) {
        report_continue(finished); /* a loop that always overruns may have no other time to say so */
    }
    for (; is_before(sample_due, finished); advance_one_period()) {
        report_count(FIGURE_OVERRUNS);
    }
}

int main(void)
{
    static const actuator_count operating[ACTUATORS] = CONTROLLER_OPERATING_COMMANDS;

    board_start();
    io_start();
    io_write_actuators(operating);
    CONTROLLER(init)(&state);
    sample_due = board_now() + QUIET;
    for (;;) {
        run_one_period();
    }
}
