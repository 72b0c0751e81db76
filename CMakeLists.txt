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
target_compile_options(_cpu PRIVATE -fno-math-errno -fno-trapping-math -fopenmp-simd)
target_link_libraries(_cpu PRIVATE Threads::Threads)

function(add_tile_kernels name)
  add_library(${name} OBJECT kernels/cpu/tiles.cpp)
  target_compile_definitions(${name} PRIVATE TILE_KERNELS=${name})
  target_compile_options(${name} PRIVATE -Wall -Wextra -Wno-psabi -fno-math-errno -ffp-contract=fast ${ARGN})
  target_link_libraries(_cpu PRIVATE ${name})
endfunction()

add_tile_kernels(portable_kernels)
# The compiler knows the target, which on macOS need not be the processor that builds.
include(CheckCXXSymbolExists)
check_cxx_symbol_exists(__x86_64__ "" IS_X86_64)
if(IS_X86_64)
  add_tile_kernels(ssse3_kernels -mssse3)
  add_tile_kernels(avx2_kernels -mavx2 -mfma)
  add_tile_kernels(avx512_kernels -mavx512f -mavx512dq -mfma)
  target_compile_definitions(_cpu PRIVATE WITH_X86_KERNELS)
endif()

install(TARGETS _cpu LIBRARY DESTINATION cbct_mbir/runtime)
# PyCUDA compiles these at run time.
install(DIRECTORY kernels/ DESTINATION cbct_mbir/kernels
        FILES_MATCHING PATTERN "*.cu" PATTERN "*.cuh" PATTERN "*.h" PATTERN "cpu" EXCLUDE)
