"""From a call to its results. Read the files in this order.

minimize   checks the arguments
plan       holds them: a Job for each problem, and a Run for each of its seeds
driver     advances every batch chunk by chunk, and stops, calls back and saves
batches    forms the batches of JAX problems; a chunk of one is a single compiled call
hosted     forms those of Python problems, whose chunk is a Python loop over the same step
programs   splits a job into static and traced parts, and has `compiler` compile the step for them
step       is ask, evaluate and tell, as pure functions
collect    turns the runs into results
"""
