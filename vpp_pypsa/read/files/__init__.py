"""From bytes to tables: JSON, workbooks, CSV, numbers and dates."""
