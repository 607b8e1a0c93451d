"""Helpers over MPI, PETSc and Firedrake, and every use of another library's private parts.

A module that uses a private part says which one and why, and ``tests/backend`` compares it with
the public way. Run those tests when raising a pinned version. One that serves only speed or memory
must save a tenth on some benchmark, as ``tests/backend/weigh.py`` measures.
"""
