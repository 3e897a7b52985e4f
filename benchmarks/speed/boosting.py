"""`hierarchical-gbm` on hirem-baseline: accuracy, and the kernel beside XGBoost's own predict."""

from benchmarks.speed.kernel import main

if __name__ == "__main__":
    main("hierarchical-gbm", "NumPy and XGBoost's predict", numpy_paths=40)
