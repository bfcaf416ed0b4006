"""Results on disk. Reading one needs neither Firedrake nor MPI.

docs/formats.md lists the files. The layout of each is described where it is written:

    result.json       schema
    arrays.npz        document, and assessment for the effects and the fit
    estimate.npz      rows
    pictures.npz      pictures
    *.maps.npz        map_file
    curvature.npz     curvature_file
    checkpoint.h5     checkpoint
    paraview/         paraview
    indices.csv       indices_csv
    an answer's file  attachments, and `stored_form` in answers/summary.py
    .unfinished/      folder and run_journal

All of them stay readable by later versions, but for curvature.npz and the samples-* of
decisions/journal.py, which only spare work.
"""
