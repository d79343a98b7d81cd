/* The processor-in-the-loop server: steps the controller for `qsdgen simulate --port`.
 * It never touches the converters. docs/firmware.md has the protocol.
 */
#include "board.h"
#include "frame.h"
#include "io.h"

#define VERSION 1U
enum { HELLO = 0x01, REFERENCE = 0x02, STEP = 0x03, ANSWER = 0x80, REFUSED = 0xFF };

#define SEQUENCE_BYTES 2U
#define HEAD_BYTES (1U + SEQUENCE_BYTES)
#define IDENTITY_BYTES 5U
#define MOST_INPUTS (SENSORS > REFERENCES ? SENSORS : REFERENCES)

static uint8_t request[HEAD_BYTES + MOST_INPUTS * sizeof(sensor_count) + FRAME_CRC_BYTES];
static uint8_t answer[HEAD_BYTES + IDENTITY_BYTES + ACTUATORS * sizeof(actuator_count)];
static size_t answer_length;

static CONTROLLER(state_t) state;
static bool greeted;
static uint16_t last_sequence;

/* Returns false unless the request holds exactly `count` values. */
static bool unpack(sensor_count values[], size_t count, size_t length)
{
    const uint32_t sign = UINT32_C(1) << (8U * sizeof(sensor_count) - 1U);

    if (length != HEAD_BYTES + count * sizeof(sensor_count)) {
        return false;
    }
    for (size_t i = 0U; i < count; i++) {
        const uint32_t bits = frame_get(&request[HEAD_BYTES + i * sizeof(sensor_count)], sizeof(sensor_count));
        const int32_t low_bits = (int32_t)(bits & (sign - 1U));

        values[i] = (sensor_count)(((bits & sign) != 0U) ? low_bits - (int32_t)(sign - 1U) - 1 : low_bits);
    }
    return true;
}

/* Does what the request asks. Returns the end of the answer, or NULL if the request is malformed. */
static uint8_t *carry_out(size_t length)
{
    uint8_t *end = &answer[HEAD_BYTES];
    sensor_count inputs[MOST_INPUTS];

    if (request[0] == HELLO) {
        CONTROLLER(init)(&state);
        greeted = true;
        *end++ = VERSION;
        return frame_put(end, CONTROLLER(FINGERPRINT), IDENTITY_BYTES - 1U);
    }
#if REFERENCES > 0
    if (request[0] == REFERENCE && unpack(inputs, REFERENCES, length)) {
        (void)CONTROLLER(set_reference)(&state, inputs);
        return end;
    }
#endif
    if (request[0] == STEP && unpack(inputs, SENSORS, length)) {
        actuator_count actuators[ACTUATORS];

        *end++ = CONTROLLER(step)(&state, inputs, actuators);
        for (int i = 0; i < ACTUATORS; i++) {
            end = frame_put(end, (uint32_t)actuators[i], sizeof(actuator_count));
        }
        return end;
    }
    return NULL;
}

static void serve(size_t length)
{
    const uint16_t sequence = (uint16_t)frame_get(&request[1], SEQUENCE_BYTES);
    const bool is_hello = request[0] == HELLO;

    if (greeted && !is_hello && sequence == last_sequence && answer[0] == (request[0] | ANSWER)) {
        frame_send(answer, answer_length); /* the first answer was lost: repeat it, and do not step again */
        return;
    }
    const bool in_turn = is_hello || (greeted && sequence == (uint16_t)(last_sequence + 1U));
    const uint8_t *const end = in_turn ? carry_out(length) : NULL;
    if (end == NULL) {
        request[0] = REFUSED;
        frame_send(request, HEAD_BYTES);
        return;
    }
    last_sequence = sequence;
    answer[0] = request[0] | ANSWER;
    (void)frame_put(&answer[1], sequence, SEQUENCE_BYTES);
    answer_length = (size_t)(end - answer);
    frame_send(answer, answer_length);
}

int main(void)
{
    board_start();
    for (;;) {
        const size_t length = frame_receive(request, sizeof request);

        /* A line that echoes would otherwise have the board refuse its own answers for ever. */
        if (length >= HEAD_BYTES && request[0] < ANSWER) {
            serve(length);
        }
    }
}
