"""Tables as CSV and figures as files for papers. docs/report.md describes them."""
