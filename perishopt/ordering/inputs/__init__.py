"""The item table, the sales, the stock list and the forecast, as arrays with an entry an item."""
