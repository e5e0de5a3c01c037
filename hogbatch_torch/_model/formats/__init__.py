"""One module for each kind of file that holds a model.

Ours are run_folder.py, single_file.py and pickles.py. table.py lists those of other tools, among
which loading.py and exporting.py choose.
"""
