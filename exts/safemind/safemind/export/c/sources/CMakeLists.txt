# Gives the library `safemind`. Built on its own, it also gives the program `example`, which checks the library.
cmake_minimum_required(VERSION 3.5...3.25)
project(safemind C)

add_library(safemind
    safemind_setup.c safemind_tick.c safemind_reason.c safemind_model.c
    safemind_checks.c safemind_filter.c safemind_policy.c)
set_target_properties(safemind PROPERTIES C_STANDARD 99 C_EXTENSIONS OFF POSITION_INDEPENDENT_CODE ON)
target_include_directories(safemind PUBLIC "${CMAKE_CURRENT_SOURCE_DIR}")
if(NOT MSVC)
    target_link_libraries(safemind PUBLIC m)
endif()
if(CMAKE_C_COMPILER_ID MATCHES "GNU|Clang")
    # These come after the project's own flags. A debug build's tick is then as quick as a release's, NaNs are not
    # assumed away, and no result depends on whether the processor fuses multiplies and adds.
    target_compile_options(safemind PRIVATE
        -O2 -ftree-vectorize -fno-fast-math -ffp-contract=off -fno-math-errno -fno-trapping-math)
endif()

if(CMAKE_SOURCE_DIR STREQUAL CMAKE_CURRENT_SOURCE_DIR)
    add_executable(example example.c)
    set_target_properties(example PROPERTIES C_STANDARD 99 C_EXTENSIONS OFF)
    target_link_libraries(example safemind)
    enable_testing()
    add_test(NAME example COMMAND example)
endif()
