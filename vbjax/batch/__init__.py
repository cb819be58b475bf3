"""Many fits at once: chunks, threads, devices, clusters and checkpoints.

An item is what one fit sees, such as a voxel. A chunk is a run of neighbouring items, and a kernel
is the work on one chunk. Start reading at `jobs.py`.

One call of `fit_batch` passes through these files, in this order:

1. `options.py` checks the options, and tells those of the loop from those of the job.
2. `items.py` wraps the arrays that have items, so that they can be read a chunk at a time.
3. `jobs.py` sets the job up. It opens the folder of `checkpoints.py`, if there is one, and chooses
   a cluster, or the targets of `devices.py`.
4. `chunks.py` cuts the items that are not yet done into chunks, and gives each to a thread.
5. `isolation.py` keeps an item that raises from stopping the others in its chunk.
6. On a cluster only, `cluster.py` sends the chunk to a worker, where `worker.py` receives it.
7. `local.py` picks a device, builds the job's kernel there once, and calls it.
8. `stages.py` is the heart of that kernel. It fits from each start, and checks the best fit.
9. `attempts.py` runs the loop, and runs it again for the items that need another attempt.
10. A driver calls `engine.loop.sweep` until each item ends: `serial_driver.py` for one item after
    another, or `vmap_driver.py` for many side by side, which wait in the queue of `lane_queue.py`.

The results go back the same way to `chunks.py`, which writes them to the checkpoint, joins them,
and moves the bar of `progress.py`.

Four files serve several steps. `runner.py` says what steps 5 to 7 have in common, and `kernels.py`
what a kernel is. `mapping.py` makes a kernel from any function of one item, and `sizing.py` decides
how many items it takes at a time.
"""
