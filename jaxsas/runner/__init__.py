"""From a call to its results. Data flows one way, in the order of this list.

minimize   checks the arguments, and makes a Job of each problem (plan)
batches    groups the runs into compiled batches; hosted holds those of ordinary Python
driver     advances every batch chunk by chunk, and stops, calls back and saves
step       is what a chunk repeats: ask, evaluate, tell
collect    turns the runs into results
"""
