"""The one place that decides what each file and column is. Where two readings fit, it refuses."""
