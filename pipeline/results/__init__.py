"""Reading results: a `Result` as text, tables, draws and forecasts."""
