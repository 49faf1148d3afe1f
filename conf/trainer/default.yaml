_target_: lightning.Trainer
accelerator: auto
devices: 1
gradient_clip_val: 1.0
enable_progress_bar: true
