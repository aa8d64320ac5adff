"""Tables of survey data in any format, as `Table`s; and the tables that are written."""
