"""What every flow runs on: Prefect, MLflow, Dask, files, checkpoints and progress."""
