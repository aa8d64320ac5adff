# Installs the library and its header, and the files by which CMake and pkg-config find them.
# All their paths are relative, so an installation may be moved.
include(GNUInstallDirs)
include(CMakePackageConfigHelpers)

install(TARGETS aem EXPORT aem INCLUDES DESTINATION ${CMAKE_INSTALL_INCLUDEDIR})
install(FILES include/aem/aem.h DESTINATION ${CMAKE_INSTALL_INCLUDEDIR}/aem)

install(EXPORT aem NAMESPACE aem:: FILE aemConfig.cmake DESTINATION ${CMAKE_INSTALL_LIBDIR}/cmake/aem)
write_basic_package_version_file(aemConfigVersion.cmake COMPATIBILITY AnyNewerVersion)
install(FILES ${CMAKE_CURRENT_BINARY_DIR}/aemConfigVersion.cmake
        DESTINATION ${CMAKE_INSTALL_LIBDIR}/cmake/aem)

file(RELATIVE_PATH to_includes "${CMAKE_INSTALL_FULL_LIBDIR}/pkgconfig" "${CMAKE_INSTALL_FULL_INCLUDEDIR}")
if(NOT BUILD_SHARED_LIBS)
  list(TRANSFORM runtime PREPEND -l REGEX "^[^-/]" OUTPUT_VARIABLE runtime_flags)
  list(JOIN runtime_flags " " runtime_flags)
endif()
configure_file(cmake/aem.pc.in aem.pc @ONLY)
install(FILES ${CMAKE_CURRENT_BINARY_DIR}/aem.pc DESTINATION ${CMAKE_INSTALL_LIBDIR}/pkgconfig)
