"""This package implements `bmsnode profile new`, which drafts a profile for a user's DBC.

A DBC says where each signal lies in a frame, but not what the signal means. A profile supplies the meaning, as in
`PackVolts: voltage_v`. This package guesses the meaning from names, units, ranges, comments and value tables. A wrong
value is worse than a missing value, so a guess with weak evidence is written as a comment. The simulator never imports
this package.

Terms
-----

tag       A concept that a word stands for. "Spannung" and "Vltg" both have the tag `volt`. `vocabulary.yaml` lists
          the tags, the units, and the rules that turn a set of tags into a role.
evidence  Everything that the DBC says about one signal.
role      The reading that a signal carries, in bmsnode's unit, such as `cell_max_v`.
source    The expression that goes into the profile. It is the role in the signal's unit, such as `cell_max_v * 1000`.
guess     A role and a source for one signal. A *sure* guess is an active line of the profile. A *doubtful* guess is
          commented out, with the reasons for the doubt.
series    Numbered signals that each carry one cell or one sensor, such as Cell1 to Cell96.
sweep     A few signals that carry all cells or sensors in turn. An index signal says which ones are in the frame.

When a guess is sure
--------------------

A guess that a rule gives must also pass these checks, which hold for any file.

- Every word of the name is known, and something in the message says that it is the battery's. Only a main reading,
  such as the SOC or a limit, may do without that support (`measurements`, `support`).
- No other signal is clearly a better match for the same reading (`rivals`, `twin_flags`).
- Nothing says that the signal is another device's (`signals`, `senders`).
- The DBC says what the values of a flag or a state mean (`flags`, `states`).
- A reading that the pack has once does not go into a numbered module's message, nor into three or more signals whose
  names or senders differ only in a number (`rivals`).
- The comment contradicts neither the scale nor itself (`conversion`, `signs`, `sign_comments`).
- The place of every cell in a series is certain (`series`, `numbering`, `sweeps`).
- The signal can carry the value in normal use (`plausibility`, `trial`).

Theory of operation
-------------------

`battery.draft_battery` runs steps 1 to 7.

1. Gather the evidence about every signal (`evidence`). Names and comments are split into words and tagged (`words`,
   `vocabulary`).
2. Guess every signal of the file (`signals`). A signal may be a checksum, a counter, a flag or state (`flags`,
   `states`, `healthy`, `value_tables`), or a measurement (`measurements`, `objections`, `conversion`, `signs`).
3. Select the messages that the traction battery sends (`senders`). The guesses show which node is the battery.
   A second battery's messages are left out (`other_batteries`).
4. Guess again with only those messages, so that the signals of other ECUs have no influence. Then number the cells and
   the sensors (`series`, `sweeps`), doubt the guesses that the DBC does not support (`support`), and compare the
   signals that have the same reading (`rivals`, `twin_flags`).
5. Choose the number of cells and the chemistry (`sizing`, `chemistry`). If the user gave a log of the real battery
   (`log_frames`, `recording`), revise them by what the log shows (`log_readings`, `log_sizing`).
6. Check each guess against that pack (`plausibility`). For example, a signal that cannot hold the pack's voltage
   becomes doubtful.
7. Take the battery's state, periods, counters, checksums and constants from the log (`start_state`, `log_guesses`,
   `checksums`).
8. Write the profile as commented YAML (`profile`, `receive_rules`).
9. Run the profile, and check what it would send (`trial`). Then write it again, with the guesses that failed as
   doubtful lines, and with the warnings at the top (`findings`).

Steps 4 to 9 change one shared dictionary of guesses in place, so their order matters.

For example, take a signal `MaxCellVolt` with the unit mV. Its words have the tags `max`, `cell` and `volt`. The first
rule that matches these tags gives the role `cell_max_v`. Every word is known, so the guess is sure. The profile gets
the line `MaxCellVolt: cell_max_v * 1000  # guess`.
"""
