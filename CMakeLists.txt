cmake_minimum_required(VERSION 3.20)
file(STRINGS python/aem/_version.py release REGEX "^__version__")
string(REGEX MATCH "[0-9]+[.][0-9]+[.][0-9]+" release "${release}")
set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS python/aem/_version.py)
project(aem VERSION ${release} LANGUAGES C CXX)

option(AEM_WARNINGS_AS_ERRORS "Stop the build at a compiler warning" OFF)
option(AEM_TESTS "Build the C++ tests, which need doctest" OFF)
option(BUILD_SHARED_LIBS "Build a shared library, not a static one" OFF)

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
if(NOT CMAKE_BUILD_TYPE AND NOT CMAKE_CONFIGURATION_TYPES AND CMAKE_SOURCE_DIR STREQUAL PROJECT_SOURCE_DIR)
  set(CMAKE_BUILD_TYPE Release)
endif()

if(SKBUILD)
  find_package(Python REQUIRED COMPONENTS Interpreter Development.Module)
  # A wheel is built with the Eigen of the build requirement cmeel-eigen.
  execute_process(
    COMMAND
      "${Python_EXECUTABLE}" -c
      "import importlib.metadata as m; print(m.distribution('cmeel-eigen').locate_file('cmeel.prefix').as_posix())"
    OUTPUT_VARIABLE eigen_prefix
    OUTPUT_STRIP_TRAILING_WHITESPACE COMMAND_ERROR_IS_FATAL ANY)
  list(PREPEND CMAKE_PREFIX_PATH "${eigen_prefix}")
  # The wheel carries the shared library and its files inside the package.
  set(BUILD_SHARED_LIBS ON)
  set(CMAKE_INSTALL_BINDIR aem/lib)
  set(CMAKE_INSTALL_LIBDIR aem/lib)
  set(CMAKE_INSTALL_INCLUDEDIR aem/include)
endif()
find_package(Eigen3 REQUIRED NO_MODULE)
find_package(Threads REQUIRED)

function(aem_warnings target)
  if(MSVC)
    target_compile_options(${target} PRIVATE /W3 $<$<BOOL:${AEM_WARNINGS_AS_ERRORS}>:/WX>)
  else()
    target_compile_options(${target} PRIVATE -Wall -Wextra -Wpedantic
                                             $<$<BOOL:${AEM_WARNINGS_AS_ERRORS}>:-Werror>)
  endif()
endfunction()

add_subdirectory(cpp)
if(AEM_TESTS)
  enable_testing()
  add_subdirectory(cpp/tests)
endif()

if(SKBUILD)
  find_package(pybind11 CONFIG REQUIRED)
  file(GLOB bindings CONFIGURE_DEPENDS cpp/bindings/*.cpp)
  pybind11_add_module(_core NO_EXTRAS ${bindings})
  target_link_libraries(_core PRIVATE aem_core)
  aem_warnings(_core)
  # pybind11 takes longer to compile than all the rest, so it is read once. The bindings only pass
  # arrays on, and gain nothing from the optimiser.
  set_target_properties(_core PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0)
  target_compile_options(_core PRIVATE $<$<NOT:$<BOOL:${MSVC}>>:-O1>)
  install(TARGETS _core DESTINATION aem)

  foreach(module _tokeniser _record_writer)
    set(source "${PROJECT_SOURCE_DIR}/python/aem/formats/tables/${module}.pyx")
    add_custom_command(
      OUTPUT ${module}.cpp
      COMMAND Python::Interpreter -m cython --cplus -3 "${source}" -o ${module}.cpp
      DEPENDS "${source}"
      VERBATIM)
    python_add_library(${module} MODULE ${module}.cpp WITH_SOABI)
    target_compile_options(${module} PRIVATE $<$<NOT:$<BOOL:${MSVC}>>:-O2>)
    install(TARGETS ${module} DESTINATION aem/formats/tables)
  endforeach()
endif()
