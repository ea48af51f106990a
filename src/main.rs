//! The `sdmm` command.

fn main() {}
