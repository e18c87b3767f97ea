"""The `swath` command: one thin module per subcommand."""
