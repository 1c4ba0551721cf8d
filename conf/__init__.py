"""The studies and presets that ship with studyrunner. Hydra finds them as pkg://studyrunner_conf."""
