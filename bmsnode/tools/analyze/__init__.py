"""This package implements `bmsnode analyze`, which says what a CAN log holds, and who misbehaved in it.

Theory of operation:

1. `recording` reads the log once. It counts each ID, and keeps the frames in a temporary file, called a `spool`.
2. `candidates` proposes each protocol and address whose IDs are in the log. `recognition` decodes a sample of the
   frames with each candidate, and keeps the candidates whose values are those of a battery.
3. `decoding` feeds all frames to the decoder. It collects the ranges, the alarms and the gaps, and keeps one *moment*
   for each report of the current. `charger` and `sessions` read what a charger sends.
4. Some facts show only in the whole recording, such as the sign of the current or a limit that is always 0. So
   `checking` applies the rules afterwards, to the moments, with the `tolerances` for a recording. `doubts` finds
   the cases that the recording cannot decide.
5. `analysis` runs these steps for each battery. `summary`, `json_report` and `reports` only format the results.

A recording shows less than a test does. Wherever the log leaves a doubt, the rule is not checked, and the result says
why. Nobody is blamed on a guess.
"""
