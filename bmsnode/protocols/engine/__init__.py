"""This package runs a protocol that is described by a DBC and a profile. docs/profiles.md explains the profile's keys.

The work has two phases. At load, the profile is checked and compiled, so that a mistake is reported with its file and
line before any frame is sent. At run time, each node has its own services, which only evaluate the compiled parts.

    Section of the profile    Compiled at load by             Run on each node by
    ----------------------    ----------------------------    ------------------------------------
    parameters                scope                           (parameters are constants)
    variables, commands       variables.read_variables        variables.VariableStore
    send                      outgoing, pages, dry_run        tx_scheduler, encoder, long_messages,
                                                              fault_injection, page_comparison
    receive                   incoming                        receiver

`compiled_profile` ties these modules together, and is the place to start reading.

Three words have a fixed meaning in this package:

- A *page* is one variant of a message. A plain message has one page. A multiplexed message has a page for each value of
  its multiplexer, and a message with an `index` has a page for each value of the index.
- A *raw value* is the number in a signal's bits, before the scale and the offset of the DBC are applied.
- A *place* is a key in a user's file, held as a `Document`. A place can make an error that names the file and the line.
"""
