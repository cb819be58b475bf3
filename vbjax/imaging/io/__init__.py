"""Read images of any format as samples by places, and write results back as maps.

A place is a voxel, a vertex, a grayordinate or a parcel. Start at `images.load_image`:

- `formats` tells a file's format, `opening` opens it with nibabel, and `values` reads its data.
  They refuse a file that is damaged, or that is something else, in one line.
- `geometry` says where the values lie, and which of these places are fitted.
- `bold_run` is an fMRI run that is read only when it is needed, and `timing` finds its TR.
- `maps` turns a batch of fits into images, and writes them.
"""
