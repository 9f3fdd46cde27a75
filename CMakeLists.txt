cmake_minimum_required(VERSION 3.18)
project(bgs_mpi_kernels LANGUAGES C)

set(SOURCE ${CMAKE_CURRENT_SOURCE_DIR}/bgs_mpi/kernels/c)

include(CheckCSourceCompiles)
check_c_source_compiles("
  typedef float narrow __attribute__((vector_size(8)));
  typedef double wide __attribute__((vector_size(16)));
  int main(void) { return __builtin_convertvector((narrow){0}, wide)[0]; }" HAS_VECTOR_EXTENSIONS)
if(NOT HAS_VECTOR_EXTENSIONS)
  message(FATAL_ERROR "bgs-mpi needs GCC 9 or later, or Clang, but ${CMAKE_C_COMPILER} is ${CMAKE_C_COMPILER_ID} "
    "${CMAKE_C_COMPILER_VERSION}. Load a newer compiler (on RHEL 8, a gcc-toolset), and name it in CC.")
endif()

# Two kinds of flag are taken out of CC, CFLAGS and LDFLAGS, since no later flag undoes them all. Fast-math erases the
# error-free transformations, and when linked it makes the whole process flush subnormal numbers to zero. A choice of
# processor gets into the kernels that are meant for older ones.
set(INEXACT "-Ofast|-f(fast-math|unsafe-math-optimizations|finite-math-only|(associative|reciprocal)-math)")
string(APPEND INEXACT "|-f(no-signed-zeros|single-precision-constant)|-f?fp-model=.*|-m(daz-ftz|fpmath=.*|pc[0-9]+)")
set(PROCESSOR "-m(arch=|cpu=|avx|fma|f16c|bmi|ss+e[34]).*|-xHost")
string(TOUPPER "${CMAKE_BUILD_TYPE}" TYPE)
foreach(variable C_COMPILER_ARG1 C_FLAGS C_FLAGS_${TYPE} MODULE_LINKER_FLAGS MODULE_LINKER_FLAGS_${TYPE})
  string(REGEX REPLACE "[ \t]+" ";" flags "${CMAKE_${variable}}")
  list(FILTER flags EXCLUDE REGEX "^(${INEXACT}|${PROCESSOR})$")
  list(JOIN flags " " CMAKE_${variable})
endforeach()

function(add_kernel_library name)
  list(TRANSFORM ARGN PREPEND ${SOURCE}/)
  add_library(${name} MODULE ${ARGN})
  set_target_properties(${name} PROPERTIES PREFIX "" SUFFIX ".so" C_STANDARD 11 C_VISIBILITY_PRESET hidden)
  # Some compilers contract, or use fast-math, by default.
  target_compile_options(${name} PRIVATE -fno-fast-math -ffp-contract=off -fno-math-errno -Wall -Wextra)
  target_link_options(${name} PRIVATE -fno-fast-math)
  target_link_libraries(${name} PRIVATE m)
  install(TARGETS ${name} DESTINATION bgs_mpi/kernels/lib)
endfunction()

# One source, built per instruction set and precision. No -march=native: login and compute nodes differ.
set(FLAGS_avx512 -mavx512f -mavx512dq -mavx512vl -mavx2 -mfma)
set(FLAGS_avx2 -mavx2 -mfma)
option(EMULATE_AVX512 "For tests: build the AVX-512 kernels on SIMDe, so that they run with AVX2" OFF)
if(EMULATE_AVX512)
  set(FLAGS_avx512 ${FLAGS_avx2} -Wno-psabi -isystem ${CMAKE_CURRENT_SOURCE_DIR}/tests/c/emulated)
  add_compile_definitions(EMULATED_AVX512)
endif()
set(INSTRUCTION_SETS portable)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "^(x86_64|AMD64|amd64)$")
  list(APPEND INSTRUCTION_SETS avx2 avx512)
  add_compile_options(-march=x86-64) # a site's compiler wrapper may add a -march of its own
elseif(CMAKE_SYSTEM_PROCESSOR MATCHES "^(aarch64|arm64)$")
  list(APPEND INSTRUCTION_SETS neon)
endif()

set(KERNELS sweep.c worker.c plan.c queue.c mirror.c products.c updates.c thin.c extended_gram.c
  extended_products.c extended_solve.c extended_norms.c columns.c fold.c small.c tasks.c)
foreach(isa ${INSTRUCTION_SETS})
  string(TOUPPER ${isa} ISA)
  add_kernel_library(${isa}_double ${KERNELS} small_extended.c)
  add_kernel_library(${isa}_single ${KERNELS})
  target_compile_definitions(${isa}_double PRIVATE ISA_${ISA} SINGLE=0)
  target_compile_definitions(${isa}_single PRIVATE ISA_${ISA} SINGLE=1)
  target_compile_options(${isa}_double PRIVATE ${FLAGS_${isa}})
  target_compile_options(${isa}_single PRIVATE ${FLAGS_${isa}})
  add_kernel_library(${isa}_sparse sparse_input.c sparse_plan.c sparse_product.c tasks.c)
  target_compile_definitions(${isa}_sparse PRIVATE ISA_${ISA} SINGLE=0)
  target_compile_options(${isa}_sparse PRIVATE ${FLAGS_${isa}})
endforeach()

add_kernel_library(bridge bridge.c)
add_kernel_library(common common.c krylov.c qd_loops.c team.c text.c)
find_package(Threads REQUIRED)
target_link_libraries(common PRIVATE Threads::Threads)
