"""Sites: customers with their own loads and devices behind one meter."""
