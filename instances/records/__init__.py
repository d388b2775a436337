"""Dated records: forecasts, sales, stock lists and what remains of batches. Nothing here imports pandas."""

from perishopt.instances.records.forecasts import Forecast, read_forecast, read_forecasts

__all__ = ["Forecast", "read_forecast", "read_forecasts"]
