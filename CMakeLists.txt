cmake_minimum_required(VERSION 3.18)
project(bgs_mpi_kernels LANGUAGES C)
