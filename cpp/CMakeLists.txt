# The core. Its C++ interface is private: the library and the Python module each take its objects.
file(GLOB sources CONFIGURE_DEPENDS src/*/*.cpp)
list(FILTER sources EXCLUDE REGEX "/src/(c|simd)/[^/]*$")
add_library(aem_core OBJECT ${sources} src/simd/portable.cpp)
target_include_directories(aem_core PUBLIC src)
target_link_libraries(aem_core PRIVATE Eigen3::Eigen PUBLIC Threads::Threads)
target_compile_definitions(aem_core PRIVATE EIGEN_MPL2_ONLY)
aem_warnings(aem_core)
if(NOT MSVC)
  # Lets square roots be vectorised. It changes no result and no floating-point mode.
  target_compile_options(aem_core PRIVATE -fno-math-errno)
  # Eigen's own loops are vectorised by hand, and -O3 only makes them slow to compile.
  set_source_files_properties(src/inversion/symmetric_solver.cpp src/transforms/fft.cpp
    src/transforms/window_operator.cpp PROPERTIES COMPILE_OPTIONS $<$<CONFIG:Release>:-O2>)
endif()

# Only these two files hold wide instructions, and they run only where the processor has them.
include(CheckCXXSourceCompiles)
check_cxx_source_compiles(
  "#if !defined(__x86_64__) && !defined(_M_X64)
   #error
   #endif
   int main() {}"
  AEM_X86)
if(AEM_X86)
  target_sources(aem_core PRIVATE src/simd/avx2.cpp src/simd/avx512.cpp)
  target_compile_definitions(aem_core PRIVATE AEM_X86)
  if(MSVC)
    set(avx2_flags /arch:AVX2)
    set(avx512_flags /arch:AVX512)
  else()
    set(avx2_flags -mavx2 -mfma)
    set(avx512_flags -mavx512f -mfma)
  endif()
  set_source_files_properties(src/simd/avx2.cpp PROPERTIES COMPILE_OPTIONS "${avx2_flags}")
  set_source_files_properties(src/simd/avx512.cpp PROPERTIES COMPILE_OPTIONS "${avx512_flags}")
endif()

check_cxx_source_compiles(
  "#if !defined(__aarch64__) && !defined(_M_ARM64)
   #error
   #endif
   int main() {}"
  AEM_ARM)
if(AEM_ARM)
  target_sources(aem_core PRIVATE src/simd/neon.cpp)
  target_compile_definitions(aem_core PRIVATE AEM_ARM)
endif()

# The library, whose interface is aem.h.
add_library(aem src/c/interface.cpp src/c/stm_file.cpp $<TARGET_OBJECTS:aem_core>)
add_library(aem::aem ALIAS aem)
target_include_directories(aem PUBLIC $<BUILD_INTERFACE:${CMAKE_CURRENT_SOURCE_DIR}/include>)
target_include_directories(aem PRIVATE src)
target_compile_definitions(aem PRIVATE AEM_RELEASE="${PROJECT_VERSION}" _CRT_SECURE_NO_WARNINGS)
aem_warnings(aem)

# What a program in C needs beside a static library: C++'s own, and threads.
set(runtime ${CMAKE_CXX_IMPLICIT_LINK_LIBRARIES})
list(REMOVE_ITEM runtime ${CMAKE_C_IMPLICIT_LINK_LIBRARIES} "")
list(REMOVE_DUPLICATES runtime)
list(APPEND runtime ${CMAKE_THREAD_LIBS_INIT})
target_link_libraries(aem PRIVATE ${runtime})

if(BUILD_SHARED_LIBS)
  set_target_properties(aem PROPERTIES DEFINE_SYMBOL AEM_EXPORTING)
  if(NOT SKBUILD) # a wheel cannot hold the links that versioned names need
    set_target_properties(aem PROPERTIES VERSION ${PROJECT_VERSION} SOVERSION 1)
  endif()
  if(CMAKE_EXECUTABLE_FORMAT STREQUAL "ELF")
    # Hidden visibility alone would still export the standard library's templates.
    target_link_options(aem PRIVATE "LINKER:--version-script=${CMAKE_CURRENT_SOURCE_DIR}/cmake/exports.map")
  endif()
endif()

include(cmake/install.cmake)
