"""The closed loop of model predictive control: measure, forecast, plan, check, deliver."""
