/* The converters of your rig. Every value is as the controller takes or gives it: a raw code where the spec
 * has `min` and `max`, and else a signed count about the operating point.
 */
#ifndef QSDGEN_FIRMWARE_IO
#define QSDGEN_FIRMWARE_IO

#include "firmware-binding.h"

#define SENSORS CONTROLLER(NUM_SENSORS)
#define ACTUATORS CONTROLLER(NUM_ACTUATORS)
#define REFERENCES CONTROLLER(NUM_REFERENCES)

/* The codes nearest the operating point, as initialisers. An older folder has only signed counts. */
#ifndef CONTROLLER_OPERATING_COMMANDS
#define CONTROLLER_OPERATING_COMMANDS {0}
#define CONTROLLER_OPERATING_SENSORS {0}
#define CONTROLLER_OPERATING_SETPOINTS {0}
#endif

typedef CONTROLLER(sensor_t) sensor_count;
typedef CONTROLLER(actuator_t) actuator_count;

/* Called once, after board_start. */
void io_start(void);

/* Called at each sampling instant. The proof takes all sensors to be sampled at that instant. */
void io_read_sensors(sensor_count sensors[SENSORS]);

#if REFERENCES > 0
/* Called before each step. The proof covers a setpoint that stays the same from the first call. */
void io_read_setpoints(sensor_count setpoints[REFERENCES]);
#endif

/* Called with the operating commands at the start, as the proof assumes, and then when each command is due. */
void io_write_actuators(const actuator_count actuators[ACTUATORS]);

#endif
