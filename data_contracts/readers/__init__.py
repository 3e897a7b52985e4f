"""From bytes to tables: delimited text, workbooks, dates, amounts and triangle files."""
