file(GLOB sources CONFIGURE_DEPENDS src/*.cpp)
add_library(aem STATIC ${sources} src/simd/portable.cpp)
target_include_directories(aem PUBLIC include)
target_link_libraries(aem PRIVATE Eigen3::Eigen Threads::Threads)
target_compile_definitions(aem PRIVATE EIGEN_MPL2_ONLY)
aem_warnings(aem)
if(NOT MSVC)
  # Lets square roots be vectorised. It changes no result and no floating-point mode.
  target_compile_options(aem PRIVATE -fno-math-errno)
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
  target_sources(aem PRIVATE src/simd/avx2.cpp src/simd/avx512.cpp)
  target_compile_definitions(aem PRIVATE AEM_X86)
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
