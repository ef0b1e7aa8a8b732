"""Array primitives and the heavy operations, in the forms that XLA runs quickly.

Vectors are columns here, [objective, point], so that the long axis is innermost. `forms` holds the
switch between an operation's plain form and its fast ones. Start reading at `sas`.
"""
