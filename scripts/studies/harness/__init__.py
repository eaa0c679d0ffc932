"""What the studies share.

command    a study's module as a command
runner     seeded replications in parallel, stored so that a study can resume, and CSV tables
cases      one method on one problem, and its accuracy over replications
summaries  rows of errors, coverage, ratios and slopes, with their standard errors
coverage   the rows of the calibration study, in which each problem is run only once
figures    the pictures, drawn from the tables
peers      the other libraries that ours is timed against
"""
