"""Compiling kernels before they are needed, in processes beside this one."""
