cmake_minimum_required(VERSION 3.18)
project(cbct_mbir LANGUAGES CXX)

if(MSVC)
  message(FATAL_ERROR "The CPU kernels need GCC or Clang. On Windows, install under WSL.")
endif()

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
find_package(Python 3.11 REQUIRED COMPONENTS Interpreter Development.Module)
find_package(nanobind CONFIG REQUIRED)
find_package(Threads REQUIRED)

nanobind_add_module(_cpu NOMINSIZE kernels/cpu/module.cpp)
target_compile_options(_cpu PRIVATE -fno-math-errno -fno-trapping-math)
target_link_libraries(_cpu PRIVATE Threads::Threads)

function(add_tile_kernels name)
  add_library(${name} OBJECT kernels/cpu/tiles.cpp)
  target_compile_definitions(${name} PRIVATE TILE_KERNELS=${name})
  target_compile_options(${name} PRIVATE -Wall -Wextra -Wno-psabi -fno-math-errno -ffp-contract=fast ${ARGN})
  target_link_libraries(_cpu PRIVATE ${name})
endfunction()

add_tile_kernels(portable_kernels)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64|amd64")
  add_tile_kernels(avx2_kernels -mavx2 -mfma)
  target_compile_definitions(_cpu PRIVATE WITH_AVX2)
endif()

install(TARGETS _cpu LIBRARY DESTINATION cbct_mbir/projector)
# PyCUDA compiles these at run time.
install(DIRECTORY kernels/ DESTINATION cbct_mbir/kernels
        FILES_MATCHING PATTERN "*.cu" PATTERN "*.cuh" PATTERN "*.h" PATTERN "cpu" EXCLUDE)
