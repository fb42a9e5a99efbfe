"""The method of Lin and Zhao. Numbers such as (26) are those of their paper's equations."""
