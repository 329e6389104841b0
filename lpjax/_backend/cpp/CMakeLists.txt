cmake_minimum_required(VERSION 3.18)
project(lpjax LANGUAGES CXX)

if(NOT CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang")
  message(FATAL_ERROR "The kernel needs the vector types of GCC or Clang")
endif()

find_package(Python REQUIRED COMPONENTS Interpreter)
execute_process(
  COMMAND "${Python_EXECUTABLE}" -c "import jaxlib; print(jaxlib.__path__[0])"
  OUTPUT_VARIABLE jaxlib OUTPUT_STRIP_TRAILING_WHITESPACE)

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
add_compile_options(-Wall -Wextra -Wno-psabi -fno-math-errno -ffp-contract=fast)

add_library(handler OBJECT handler.cc)
target_include_directories(handler SYSTEM PRIVATE "${jaxlib}/include")

# Each instruction set has a library of its own. In a shared one, the linker could keep the AVX-512
# copy of an inline function for all of them.
function(add_kernel name)
  foreach(type float double)
    add_library(${name}_${type} OBJECT draw.cc)
    target_compile_definitions(${name}_${type} PRIVATE LPJAX_FLOAT=${type})
    target_compile_options(${name}_${type} PRIVATE ${ARGN})
  endforeach()
  add_library(${name} MODULE)
  target_link_libraries(${name} PRIVATE handler ${name}_float ${name}_double)
  set_target_properties(${name} PROPERTIES PREFIX "kernel_" SUFFIX ".so")
  install(TARGETS ${name} DESTINATION lpjax/_backend)
endfunction()

add_kernel(baseline)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  add_kernel(avx2 -mavx2 -mfma)
  add_kernel(avx512 -mavx512f -mavx512dq -mavx512vl -mavx512bw -mfma -mprefer-vector-width=512)
endif()
