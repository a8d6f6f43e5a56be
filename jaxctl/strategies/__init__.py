"""Small parts that compose methods: explore, multi-start, hop, polish, adapt, chart a front."""
