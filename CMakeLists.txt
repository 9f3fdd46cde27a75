cmake_minimum_required(VERSION 3.18)
project(bgs_mpi_kernels LANGUAGES C)

set(SOURCE ${CMAKE_CURRENT_SOURCE_DIR}/bgs_mpi/kernels/c)

function(add_kernel_library name)
  list(TRANSFORM ARGN PREPEND ${SOURCE}/)
  add_library(${name} MODULE ${ARGN})
  set_target_properties(${name} PROPERTIES PREFIX "" SUFFIX ".so" C_STANDARD 11 C_VISIBILITY_PRESET hidden)
  # These come after the user's CFLAGS. Contraction or fast-math would erase the error-free transformations.
  target_compile_options(${name} PRIVATE -fno-fast-math -ffp-contract=off -fno-math-errno -Wall -Wextra)
  target_link_libraries(${name} PRIVATE m)
  install(TARGETS ${name} DESTINATION bgs_mpi/kernels/lib)
endfunction()

# One source, built per instruction set and precision. No -march=native: login and compute nodes differ.
set(FLAGS_avx512 -mavx512f -mavx512dq -mavx512vl -mavx2 -mfma)
set(FLAGS_avx2 -mavx2 -mfma)
set(INSTRUCTION_SETS portable)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "^(x86_64|AMD64|amd64)$")
  list(APPEND INSTRUCTION_SETS avx2 avx512)
elseif(CMAKE_SYSTEM_PROCESSOR MATCHES "^(aarch64|arm64)$")
  list(APPEND INSTRUCTION_SETS neon)
endif()

set(KERNELS sweep.c plan.c mirror.c products.c updates.c extended_gram.c extended_products.c extended_solve.c columns.c)
foreach(isa ${INSTRUCTION_SETS})
  string(TOUPPER ${isa} ISA)
  add_kernel_library(${isa}_double ${KERNELS} small.c)
  add_kernel_library(${isa}_single ${KERNELS})
  target_compile_definitions(${isa}_double PRIVATE ISA_${ISA} SINGLE=0)
  target_compile_definitions(${isa}_single PRIVATE ISA_${ISA} SINGLE=1)
  target_compile_options(${isa}_double PRIVATE ${FLAGS_${isa}})
  target_compile_options(${isa}_single PRIVATE ${FLAGS_${isa}})
endforeach()

add_kernel_library(bridge bridge.c)
add_kernel_library(common common.c qd_loops.c sparse.c)
