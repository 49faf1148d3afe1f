# Your own labelled captures: scene=captures scene.path=FILE. See docs/training.md.
_target_: unfold.io.labelled.LabelledCaptures
path: ???
held_out: 0.2
setup: null
