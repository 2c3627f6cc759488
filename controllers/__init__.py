"""Arrays in, plan out: device agents, coordination methods, the message channel and the receding horizon."""
