"""fODF estimators: one contract (`contract`) and one list of them (`registry`)."""
