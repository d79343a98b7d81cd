# Builds one controller and its self-test. With a toolchain file from cmake/, builds the three images
# for that board: control, pil and self_test. docs/firmware.md describes the options.
cmake_minimum_required(VERSION 3.21...3.25)
project(qsdgen_firmware LANGUAGES C)

include(cmake/Qsdgen.cmake)
enable_testing()

set(QSDGEN_SPEC "" CACHE FILEPATH "The spec to generate a controller from")
set(QSDGEN_METHOD "" CACHE STRING "Replaces the spec's design.method")
set(QSDGEN_FOLDER "" CACHE PATH "The output of `qsdgen build`, to use instead of a spec")
option(QSDGEN_CHECK "Run `qsdgen check` on QSDGEN_FOLDER, and compile only what it verified" ON)

if(QSDGEN_FOLDER AND QSDGEN_CHECK)
  _qsdgen_add_checked_folder(controller "${QSDGEN_FOLDER}")
elseif(QSDGEN_FOLDER)
  _qsdgen_add_folder(controller "${QSDGEN_FOLDER}")
elseif(QSDGEN_SPEC)
  set(options "")
  if(QSDGEN_METHOD)
    set(options METHOD "${QSDGEN_METHOD}")
  endif()
  qsdgen_add_controller(controller SPEC "${QSDGEN_SPEC}" ${options})
else()
  message(FATAL_ERROR "Name a controller: pass -DQSDGEN_FOLDER=DIR, from `qsdgen build`, or -DQSDGEN_SPEC=FILE.")
endif()
get_target_property(folder controller QSDGEN_FOLDER)

if(NOT CMAKE_CROSSCOMPILING)
  add_executable(self_test "${folder}/extras/self_test_main.c")
  target_link_libraries(self_test PRIVATE controller_self_test)
  add_test(NAME self_test COMMAND self_test)
  return()
endif()

if(NOT QSDGEN_BOARD_SOURCES OR NOT QSDGEN_LINKER_SCRIPT OR NOT QSDGEN_CLOCK_HZ)
  message(FATAL_ERROR "The toolchain file must set QSDGEN_BOARD_SOURCES, QSDGEN_LINKER_SCRIPT and "
    "QSDGEN_CLOCK_HZ, as those in ${PROJECT_SOURCE_DIR}/cmake do.")
endif()
enable_language(ASM)

set(QSDGEN_IO "${PROJECT_SOURCE_DIR}/app/io_mailbox.c" CACHE FILEPATH "Your C file that implements app/io.h")
set(QSDGEN_ACTUATOR_LATENCY_NS 0 CACHE STRING "The part of timing.delay that passes after io_write_actuators")

add_library(board OBJECT ${QSDGEN_BOARD_SOURCES})
target_include_directories(board PUBLIC app boards/common "${folder}/extras")
target_compile_definitions(board PUBLIC "BOARD_CLOCK_HZ=${QSDGEN_CLOCK_HZ}UL")
target_link_directories(board PUBLIC boards/common)
target_link_options(board PUBLIC -nostartfiles -Wl,--gc-sections "-T${QSDGEN_LINKER_SCRIPT}")

function(add_image image)
  add_executable(${image} ${ARGN})
  target_link_libraries(${image} PRIVATE board controller_self_test)
  set_target_properties(${image} PROPERTIES SUFFIX .elf LINK_DEPENDS "${QSDGEN_LINKER_SCRIPT}")
  add_custom_command(TARGET ${image} POST_BUILD
    COMMAND "${CMAKE_OBJCOPY}" -O ihex ${image}.elf ${image}.hex BYPRODUCTS ${image}.hex VERBATIM)
endfunction()

add_image(control app/control.c app/report.c "${QSDGEN_IO}")
target_compile_definitions(control PRIVATE "ACTUATOR_LATENCY_NS=${QSDGEN_ACTUATOR_LATENCY_NS}")
add_image(pil app/pil.c app/frame.c)
add_image(self_test app/self_test.c)

if(QSDGEN_EMULATOR)
  list(POP_FRONT QSDGEN_EMULATOR emulator)
  find_program(emulator_path "${emulator}" NO_CACHE)
  if(emulator_path)
    add_test(NAME self_test COMMAND "${emulator_path}" ${QSDGEN_EMULATOR} $<TARGET_FILE:self_test>)
    set_tests_properties(self_test PROPERTIES PASS_REGULAR_EXPRESSION "self-test passed" TIMEOUT 60)
  else()
    message(STATUS "ctest cannot run the self-test until the package ${QSDGEN_EMULATOR_PACKAGE} is installed")
  endif()
endif()
