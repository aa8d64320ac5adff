find_package(doctest REQUIRED)

# One program sees the core's insides. The other links the library, as a user's program does.
add_executable(test_core main.cpp test_forward.cpp test_solvers.cpp test_spatial.cpp test_volume.cpp)
target_link_libraries(test_core PRIVATE aem_core Eigen3::Eigen)

add_executable(test_library main.cpp test_interface.cpp)
target_link_libraries(test_library PRIVATE aem::aem Threads::Threads)

foreach(program test_core test_library)
  target_link_libraries(${program} PRIVATE doctest::doctest)
  aem_warnings(${program})
  add_test(NAME ${program} COMMAND ${program})
endforeach()
