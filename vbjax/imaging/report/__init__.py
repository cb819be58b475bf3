"""The HTML report that is saved beside the maps.

Start with `page`, which turns sections into one file. `figures` draws maps, and the other modules
make the sections of one kind of analysis. They all import matplotlib, which is slow to load, so
an analysis imports them only when its report is written.
"""
