# qsdgen_add_controller(<target> SPEC <file> [METHOD <method>] [ROUNDING <rounding>] [OUTPUT_DIRECTORY <dir>])
#
# Runs `qsdgen build` and defines the static library <target>, and <target>_self_test for its self-test.
# The controller is generated while CMake configures, since the spec decides what its files are called.
# A build does that again when the spec or its plant file has changed, or the generated C was edited.
include_guard(GLOBAL)
if(CMAKE_VERSION VERSION_LESS 3.21)
  message(FATAL_ERROR "qsdgen_add_controller needs CMake 3.21 or later.")
endif()
cmake_policy(VERSION 3.21)

# Caches in QSDGEN_PYTHON the first interpreter that has qsdgen installed. With OPTIONAL, there may be none.
function(_qsdgen_find_python)
  set(candidates "${QSDGEN_PYTHON}")
  if(NOT QSDGEN_PYTHON)
    set(folders "")
    foreach(environment "$ENV{VIRTUAL_ENV}" "$ENV{CONDA_PREFIX}")
      if(environment)
        file(TO_CMAKE_PATH "${environment}" environment)
        list(APPEND folders "${environment}/bin" "${environment}/Scripts" "${environment}")
      endif()
    endforeach()
    find_program(_qsdgen_script qsdgen NO_CACHE NO_CMAKE_FIND_ROOT_PATH)
    if(_qsdgen_script)
      file(REAL_PATH "${_qsdgen_script}" script)
      cmake_path(GET script PARENT_PATH beside_script)
      list(APPEND folders "${beside_script}")
    endif()
    foreach(folder IN LISTS folders)
      list(APPEND candidates "${folder}/python" "${folder}/python3")
    endforeach()
    # Then PATH, the checkout's .venv, and the environment into which a wheel put this file.
    cmake_path(SET checkout NORMALIZE "${CMAKE_CURRENT_FUNCTION_LIST_DIR}/../../")
    list(APPEND candidates python3 python "${checkout}.venv/bin/python" "${checkout}.venv/Scripts/python")
    if(checkout MATCHES "^(.*)/[Ll]ib(64)?/(python[^/]*/)?site-packages/")
      list(APPEND candidates "${CMAKE_MATCH_1}/bin/python" "${CMAKE_MATCH_1}/Scripts/python")
    endif()
  endif()

  foreach(candidate IN LISTS candidates)
    # -P keeps a folder called qsdgen in the working directory from passing for the package.
    execute_process(COMMAND "${candidate}" -P -X utf8 -c "import sys, qsdgen.errors; print(sys.executable)"
      RESULT_VARIABLE failed OUTPUT_VARIABLE python OUTPUT_STRIP_TRAILING_WHITESPACE ERROR_QUIET TIMEOUT 120)
    if(NOT failed)
      set(QSDGEN_PYTHON "${python}" CACHE FILEPATH "A Python that has qsdgen installed" FORCE)
      return()
    endif()
  endforeach()
  if(QSDGEN_PYTHON)
    message(FATAL_ERROR "QSDGEN_PYTHON is ${QSDGEN_PYTHON}, which cannot import qsdgen. "
      "Install qsdgen there, name another Python, or pass -UQSDGEN_PYTHON to search again.")
  endif()
  if("OPTIONAL" IN_LIST ARGN)
    return()
  endif()
  message(FATAL_ERROR "qsdgen is not installed in an active environment, on PATH, or in the checkout's .venv. "
    "In qsdgen's checkout, run\n  python3 -m venv .venv && .venv/bin/pip install .\n"
    "or pass -DQSDGEN_PYTHON=FILE with a Python that has it.")
endfunction()

# Defines the targets for a folder that `qsdgen build` wrote.
function(_qsdgen_add_folder target folder)
  set(binding "${folder}/extras/firmware-binding.h")
  if(EXISTS "${binding}")
    file(READ "${binding}" text)
  endif()
  if(NOT EXISTS "${binding}" OR NOT text MATCHES "/src/([A-Za-z0-9_]+)[.]h")
    message(FATAL_ERROR "${folder} is not the output of `qsdgen build`: it has no extras/firmware-binding.h.")
  endif()
  set(name "${CMAKE_MATCH_1}")
  set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS
    "${binding}" "${folder}/src/${name}.c" "${folder}/src/${name}.h")

  add_library(${target} STATIC "${folder}/src/${name}.c")
  target_include_directories(${target} PUBLIC "${folder}/src")
  set_target_properties(${target} PROPERTIES QSDGEN_FOLDER "${folder}")

  add_library(${target}_self_test STATIC EXCLUDE_FROM_ALL "${folder}/examples/self_test/${name}_self_test.c")
  target_include_directories(${target}_self_test PUBLIC "${folder}/examples/self_test")
  target_link_libraries(${target}_self_test PUBLIC ${target})
endfunction()

# The same for a folder that was built earlier, and may have been edited since. It is checked, and only a
# copy of what was verified is compiled. A machine that has a compiler but no qsdgen can only warn.
function(_qsdgen_add_checked_folder target folder)
  _qsdgen_find_python(OPTIONAL)
  if(NOT QSDGEN_PYTHON)
    message(WARNING "qsdgen was not found, so the C in ${folder} is compiled WITHOUT being checked. Pass "
      "-DQSDGEN_PYTHON=FILE with a Python that has qsdgen, or -DQSDGEN_CHECK=OFF if you have run `qsdgen check`.")
    _qsdgen_add_folder(${target} "${folder}")
    return()
  endif()
  if(NOT EXISTS "${folder}/design.json")
    message(FATAL_ERROR "${folder} is not the output of `qsdgen build`: it has no design.json.")
  endif()
  set(copy "${CMAKE_CURRENT_BINARY_DIR}/qsdgen-checked/${target}")
  execute_process(
    COMMAND "${QSDGEN_PYTHON}" -P -X utf8 "${CMAKE_CURRENT_FUNCTION_LIST_DIR}/checked_copy.py" "${folder}" "${copy}"
    RESULT_VARIABLE failed OUTPUT_VARIABLE inputs OUTPUT_STRIP_TRAILING_WHITESPACE ENCODING UTF-8)
  if(failed)
    message(FATAL_ERROR "${folder} did not pass `qsdgen check`, whose message is above. Build it again, or "
      "pass -DQSDGEN_CHECK=OFF to compile it without a proof.")
  endif()
  string(REPLACE "\n" ";" inputs "${inputs}")
  set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS ${inputs})
  _qsdgen_add_folder(${target} "${copy}")
endfunction()

function(qsdgen_add_controller target)
  cmake_parse_arguments(PARSE_ARGV 1 arg "" "SPEC;METHOD;ROUNDING;OUTPUT_DIRECTORY" "")
  if(NOT DEFINED arg_SPEC OR DEFINED arg_UNPARSED_ARGUMENTS OR DEFINED arg_KEYWORDS_MISSING_VALUES)
    list(JOIN ARGV " " given)
    message(FATAL_ERROR "qsdgen_add_controller(${given}) does not fit\n  qsdgen_add_controller(<target> "
      "SPEC <file> [METHOD <method>] [ROUNDING <rounding>] [OUTPUT_DIRECTORY <dir>])")
  endif()
  get_property(languages GLOBAL PROPERTY ENABLED_LANGUAGES)
  if(NOT "C" IN_LIST languages)
    message(FATAL_ERROR "The controller is C: add C to the languages of project(), or call enable_language(C).")
  endif()
  if(NOT DEFINED arg_OUTPUT_DIRECTORY)
    set(arg_OUTPUT_DIRECTORY "qsdgen-controllers/${target}")
  endif()
  cmake_path(ABSOLUTE_PATH arg_SPEC NORMALIZE OUTPUT_VARIABLE spec)
  cmake_path(ABSOLUTE_PATH arg_OUTPUT_DIRECTORY BASE_DIRECTORY "${CMAKE_CURRENT_BINARY_DIR}" NORMALIZE
    OUTPUT_VARIABLE folder)
  set(options "")
  if(DEFINED arg_METHOD)
    list(APPEND options --method "${arg_METHOD}")
  endif()
  if(DEFINED arg_ROUNDING)
    list(APPEND options --rounding "${arg_ROUNDING}")
  endif()

  _qsdgen_find_python()
  # CC names the compiler for the target, but qsdgen needs one for this machine, with gcc's options.
  set(python "${QSDGEN_PYTHON}" -P -X utf8)
  if(CMAKE_CROSSCOMPILING OR MSVC)
    list(PREPEND python "${CMAKE_COMMAND}" -E env --unset=CC)
  endif()

  execute_process(
    COMMAND ${python} "${CMAKE_CURRENT_FUNCTION_LIST_DIR}/generate.py" "${spec}" "${folder}"
      "${CMAKE_CURRENT_BINARY_DIR}/CMakeFiles/${target}.qsdgen" ${options}
    RESULT_VARIABLE failed OUTPUT_VARIABLE inputs OUTPUT_STRIP_TRAILING_WHITESPACE ENCODING UTF-8)
  if(failed)
    message(FATAL_ERROR "qsdgen could not build ${spec} (${failed}). Its message is above.")
  endif()
  string(REPLACE "\n" ";" inputs "${inputs}")
  set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS ${inputs})
  _qsdgen_add_folder(${target} "${folder}")
endfunction()
