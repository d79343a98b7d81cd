/* Converters for the timing tests: scripted sensors, a log of every read and write, and one stall of
 * known length. After the last write the log goes out on the serial port, and the board halts. */
#include "board.h"
#include "io.h"
#include "report.h"

#define WRITES 41U /* the first is that of the operating commands */
#define STALLED_SAMPLE 25U
#define STALL_NS (CONTROLLER(PERIOD_NS) * 5U / 2U)

static uint32_t read_at[WRITES + 20U], written_at[WRITES], stall_ticks;
static actuator_count first_actuator[WRITES];
static uint8_t reads, writes;

/* QEMU is run at 64 ns for each instruction. */
static void stall(void)
{
#if defined(__AVR__)
    __builtin_avr_delay_cycles(STALL_NS * 16U / 1000U);
#elif defined(MOCK_BOARD)
    extern uint32_t mock_clock;
    mock_clock += (uint32_t)(STALL_NS * BOARD_CLOCK_HZ / 1000000000U);
#else
    uint32_t turns = STALL_NS / 128U;
#if defined(__riscv)
    __asm__ volatile("1: addi %0, %0, -1\n bnez %0, 1b" : "+r"(turns));
#else
    __asm__ volatile(".syntax unified\n 1: subs %0, #1\n bne 1b" : "+l"(turns) : : "cc");
#endif
#endif
}

static void put(char character)
{
    while (!board_send((uint8_t)character)) {
    }
}

static void put_entry(char kind, uint32_t value)
{
    put('@');
    put(kind);
    for (int shift = 28; shift >= 0; shift -= 4) {
        put("0123456789abcdef"[(value >> shift) & 15U]);
    }
    put('\n');
}

void io_start(void)
{
}

void io_read_sensors(sensor_count sensors[SENSORS])
{
    read_at[reads] = board_now();
    for (int i = 0; i < SENSORS; i++) {
        sensors[i] = (sensor_count)(((reads * 37 + i * 11) & 63) - 32);
    }
    if (reads == STALLED_SAMPLE) {
        const uint32_t began = board_now();
        stall();
        stall_ticks = board_now() - began;
        sensors[0] = 30000;
    }
    reads++;
}

void io_read_setpoints(sensor_count setpoints[REFERENCES])
{
    setpoints[0] = 17;
}

void io_write_actuators(const actuator_count actuators[ACTUATORS])
{
    written_at[writes] = board_now();
    first_actuator[writes] = actuators[0];
    if (++writes < WRITES) {
        return;
    }
    for (unsigned i = 0U; i < WRITES; i++) {
        put_entry('r', read_at[i]);
        put_entry('w', written_at[i]);
        put_entry('a', (uint32_t)first_actuator[i]);
    }
    for (unsigned i = 0U; i < FIGURES; i++) {
        put_entry('f', report_figures[i]);
    }
    put_entry('s', stall_ticks);
    board_halt();
}
