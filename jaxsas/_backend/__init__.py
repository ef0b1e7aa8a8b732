"""The heavy operations, in the forms that XLA runs quickly. Start reading at `sas`.

Each is built on one of three primitives, which have a folder each: a reduction over `pairs`, top-L
`lists`, and a `greedy` loop. Callers say what they want, and `forms` chooses how it is computed.
Vectors are columns here, [objective, point], so that the long axis is innermost.
"""
