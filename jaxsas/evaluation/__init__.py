"""Evaluations as the host sees them: making the calls, and keeping what they gave.

evaluator   gets one run's points their values, with the help of all the others
rows        holds evaluated points as named columns
log         remembers a run's evaluations, so that none is made twice
evaluated   shows that log to users, as `result.evaluated(i)`
calls       hands points to a Python function, here or through an executor
timeout     gives up on a call that hangs
journal     writes each finished call to disk, between two checkpoints
probe       checks that a resumed function is the same
noise       gives each evaluation a random key
averaging   evaluates a noisy result again
interrupts  lets Ctrl-C into the user's code, and keeps it out of ours
"""
