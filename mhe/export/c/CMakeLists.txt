cmake_minimum_required(VERSION 3.13)
project($prefix C)

# Another project can use the library through add_subdirectory and target_link_libraries.
add_library(${prefix}_library STATIC $prefix.c)
add_library($prefix::$prefix ALIAS ${prefix}_library)
set_target_properties(${prefix}_library PROPERTIES OUTPUT_NAME $prefix C_STANDARD 99)
target_include_directories(${prefix}_library PUBLIC $${CMAKE_CURRENT_SOURCE_DIR})
if(NOT MSVC)
  target_link_libraries(${prefix}_library PUBLIC m)
  target_compile_options(${prefix}_library PRIVATE $$<$$<CONFIG:>:-O2>)
endif()

if(CMAKE_SOURCE_DIR STREQUAL CMAKE_CURRENT_SOURCE_DIR)
  add_executable(${prefix}_example example/main.c)
  set_target_properties(${prefix}_example PROPERTIES C_STANDARD 99)
  target_link_libraries(${prefix}_example ${prefix}_library)
endif()
