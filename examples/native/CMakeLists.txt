cmake_minimum_required(VERSION 3.20)
project(aem_examples LANGUAGES C CXX)

find_package(aem 1.0 REQUIRED)
find_package(Threads REQUIRED)

add_executable(decay decay.c)
target_link_libraries(decay PRIVATE aem::aem)

add_executable(sensitivity sensitivity.cpp)
target_compile_features(sensitivity PRIVATE cxx_std_17)
target_link_libraries(sensitivity PRIVATE aem::aem Threads::Threads)
