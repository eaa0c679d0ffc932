"""From a simulator to a table of samples.

A plan makes requests (``policy``). The ``sampler`` makes jobs of each request (``cut``), and
``executors`` shares them out. A worker draws each job as a block (``simulation``, ``blocks``), and
the blocks make one ``table``, which gives the ``Samples`` that a method fits.

Two checks guard the samples. The ``probe`` shows whether the simulator takes its randomness from
the seed, and ``monitor`` decides when to run it. The ``replay`` shows whether the blocks of a
``checkpoint`` came from this simulator.
"""
