"""From a call to its results. Each of these files calls only into those after it.

minimize   has `plan` check the arguments, forms the batches and starts the driver
driver     advances every batch chunk by chunk, and stops, calls back and saves
batches    holds runs of JAX problems; a chunk of a batch is one compiled call
hosted     holds a run of a Python problem, and evaluates between `Program.ask` and `tell`
programs   has `compiler` compile the step, and places its inputs on a device
traced     splits a job into its static and its traced parts
step       is ask, evaluate and tell, as pure functions

All of them pass around what `plan` defines: a Job for each problem and a Run for each seed.
`collect` turns runs into a result, and `checkpoint` saves and restores them.
"""
