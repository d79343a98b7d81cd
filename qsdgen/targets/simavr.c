/* Calls one function on a simulated ATmega328P. It is compiled against the installed libsimavr,
 * since the layout of avr_t differs between versions. */
#include <stdarg.h>
#include <stdint.h>
#include <stdlib.h>

#include <simavr/sim_avr.h>

#define OUT_MASK 0xFE0FU
#define OUT_TO_SPL 0xBE0DU
#define OUT_TO_SPH 0xBE0EU

/* A crash is reported by core_call. */
static void log_nothing(avr_t *avr, const int level, const char *format, va_list arguments)
{
    (void)avr, (void)level, (void)format, (void)arguments;
}

avr_t *core_open(void)
{
    avr_global_logger_set(log_nothing);
    avr_t *const avr = avr_make_mcu_by_name("atmega328p");
    if (avr != NULL && avr_init(avr) != 0) {
        free(avr);
        return NULL;
    }
    return avr;
}

void core_close(avr_t *avr)
{
    avr_terminate(avr);
    free(avr);
}

uint8_t *core_flash(avr_t *avr)
{
    return avr->flash;
}

/* The registers, the I/O space and the RAM, as the core addresses them. */
uint8_t *core_data(avr_t *avr)
{
    return avr->data;
}

static uint16_t stack_pointer(const avr_t *avr)
{
    return (uint16_t)(avr->data[R_SPL] | avr->data[R_SPH] << 8);
}

/* Runs from the first instruction of a function through its return, with the arguments already in
 * their registers. Gives the cycles, the instructions and the bytes of stack, its return address too.
 * Returns 0, or 1 if it crashed or did not return, or 2 if the stack grew below `stack_floor`. */
int core_call(avr_t *avr, uint32_t function, uint16_t stack_floor, uint32_t most_instructions, uint32_t cost[3])
{
    const avr_flashaddr_t finish = avr->flashend - 1U;
    const avr_cycle_count_t began = avr->cycle;
    uint16_t lowest = (uint16_t)(avr->ramend - 2U);
    uint32_t instructions = 0U;
    int half_written = 0;

    avr->data[avr->ramend] = (uint8_t)(finish >> 1);
    avr->data[avr->ramend - 1U] = (uint8_t)(finish >> 9);
    avr->data[R_SPL] = (uint8_t)lowest;
    avr->data[R_SPH] = (uint8_t)(lowest >> 8);
    avr->data[1] = 0U; /* gcc's zero register */
    avr->pc = function;
    avr->state = cpu_Running;

    while (avr->pc != finish) {
        if (avr->pc > finish || instructions++ == most_instructions) {
            return 1;
        }
        /* gcc moves the stack pointer a byte at a time, high byte first. In between, it means nothing. */
        const unsigned opcode = (avr->flash[avr->pc] | (unsigned)avr->flash[avr->pc + 1U] << 8) & OUT_MASK;
        half_written = opcode == OUT_TO_SPH || (half_written && opcode != OUT_TO_SPL);

        avr->run_cycle_count = 1U; /* one instruction */
        if (avr_run(avr) != cpu_Running) {
            return 1;
        }
        const uint16_t pointer = stack_pointer(avr);
        if (!half_written && pointer < lowest) {
            lowest = pointer;
            if (lowest + 1U < stack_floor) {
                return 2;
            }
        }
    }
    if (stack_pointer(avr) != avr->ramend) { /* it strayed into erased flash, and slid to the end */
        return 1;
    }
    cost[0] = (uint32_t)(avr->cycle - began);
    cost[1] = instructions;
    cost[2] = (uint32_t)(avr->ramend - lowest);
    return 0;
}
