"""This package runs an unchanged Python program in lock-step with the battery.

Theory of operation
-------------------

The launcher starts the user's own interpreter once, as a *fork server*. The server imports python-can and installs the
patches of `api.virtual_time`, but never imports the user's code. For each attempt it forks, and the child runs the
program as `__main__` under the scheduler. So the program's state is fresh, and a start takes only milliseconds.

These modules run in bmsnode's process:

- `command` finds the interpreter and the program in the user's COMMAND.
- `launcher` starts the fork server.

These modules run in the user's interpreter. They import only the standard library, python-can, and modules of bmsnode
that need nothing else:

- `bootstrap` checks the interpreter and loads bmsnode, which need not be installed there.
- `fork_server` forks and ends the program's processes.
- `program` runs the program, and reports how it ends. `main_module` imitates the way in which Python starts it.
- `remote_network` lets the scheduler drive the battery at the other end of the link.
- `program_bus` connects python-can to that battery.
- `calendar_patches` and `process_patches` hold the patches that need a whole process in virtual time.
"""
