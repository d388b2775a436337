"""The independent check: integrate given policies with NumPy, sharing only the laws with the model."""
