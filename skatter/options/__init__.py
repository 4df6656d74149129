"""Every option, declared once. The command line, the checks, resuming and the manual read these.

Nothing here imports a heavy library, so that `skatter --help` is instant.
"""
