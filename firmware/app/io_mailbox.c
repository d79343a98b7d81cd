/* Converters for a board with no rig attached: variables that a debugger can read and write.
 * Copy this file, put your drivers in the copy, and name it in QSDGEN_IO.
 */
#include "io.h"

volatile sensor_count mailbox_sensors[SENSORS] = CONTROLLER_OPERATING_SENSORS;
volatile actuator_count mailbox_actuators[ACTUATORS];

void io_start(void)
{
}

void io_read_sensors(sensor_count sensors[SENSORS])
{
    for (int i = 0; i < SENSORS; i++) {
        sensors[i] = mailbox_sensors[i];
    }
}

#if REFERENCES > 0
volatile sensor_count mailbox_setpoints[REFERENCES] = CONTROLLER_OPERATING_SETPOINTS;

void io_read_setpoints(sensor_count setpoints[REFERENCES])
{
    for (int i = 0; i < REFERENCES; i++) {
        setpoints[i] = mailbox_setpoints[i];
    }
}
#endif

void io_write_actuators(const actuator_count actuators[ACTUATORS])
{
    for (int i = 0; i < ACTUATORS; i++) {
        mailbox_actuators[i] = actuators[i];
    }
}
