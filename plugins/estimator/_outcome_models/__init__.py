"""The models of the outcome that estimators fit, and their choice of terms."""
