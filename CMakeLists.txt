# Builds cvvdp_client._native. Without a C++ compiler or Python's headers the package installs without it.
cmake_minimum_required(VERSION 3.20)
project(cvvdp_client LANGUAGES NONE)

option(CVVDP_REQUIRE_NATIVE "Fail rather than install without the native engine" OFF)
option(CVVDP_SANITIZE "Build for the address and undefined-behaviour sanitizers" OFF)

include(CheckLanguage)
check_language(CXX)
if(CMAKE_CXX_COMPILER)
  enable_language(CXX)
  find_package(Python COMPONENTS Interpreter Development.Module ${SKBUILD_SABI_COMPONENT})
endif()
if(NOT Python_FOUND OR MSVC OR NOT CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang")
  if(CVVDP_REQUIRE_NATIVE)
    message(FATAL_ERROR "The native engine needs GCC or Clang, and Python's headers")
  endif()
  message(WARNING "No GCC or Clang with Python's headers: installing without the native engine")
  return()
endif()

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
if(CVVDP_SANITIZE)
  add_compile_options(-fsanitize=address,undefined -fno-sanitize-recover=all -g1)
  add_link_options(-fsanitize=address,undefined)
endif()

if(CMAKE_CXX_COMPILER_ID MATCHES "Clang")  # With the stable ABI and libc++, nanobind 3.1 forgets this header.
  add_compile_options("SHELL:-include stdio.h")
endif()

find_package(nanobind CONFIG REQUIRED)
nanobind_add_module(_native STABLE_ABI NOSTRIP client/kernels/binding.cpp)

# Compiles the kernels for one instruction set. Further arguments are its compiler flags. See the map in kernels.cpp.
function(add_instruction_set name lanes)
  add_library(${name} OBJECT client/kernels/kernels.cpp)
  target_compile_definitions(${name} PRIVATE INSTRUCTION_SET=${name} LANES=${lanes})
  # Sums keep their order. These only let a comparison become one min or max instruction, and fuse multiply-adds.
  target_compile_options(${name} PRIVATE $<IF:$<BOOL:${CVVDP_SANITIZE}>,-O1,-O3> -Wall -Wextra -Wno-psabi
    -fvisibility=hidden -ffinite-math-only -fno-signed-zeros -fno-math-errno -ffp-contract=fast
    ${ARGN})
  if(CMAKE_CXX_COMPILER_ID STREQUAL GNU AND NOT CVVDP_SANITIZE)  # keep independent chains interleaved, as written
    target_compile_options(${name} PRIVATE -fno-tree-ter -fschedule-insns -fsched-pressure)
  endif()
  target_link_libraries(_native PRIVATE ${name})
endfunction()

add_instruction_set(baseline 4)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "^(x86_64|AMD64|amd64)$" AND NOT CMAKE_OSX_ARCHITECTURES MATCHES "arm64")
  add_instruction_set(avx2 8 -mavx2 -mfma)
  add_instruction_set(avx512 16 -mavx512f -mfma)
  target_compile_definitions(_native PRIVATE WITH_X86)
endif()
if(CVVDP_SANITIZE)  # AVX-512's vector width on any processor, so that its edge cases are always tested
  add_instruction_set(wide 16)
  target_compile_definitions(_native PRIVATE WITH_WIDE)
endif()

install(TARGETS _native LIBRARY DESTINATION cvvdp_client)
