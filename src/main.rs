//! The `sdmm` command.

/// Keeps freed memory and asks for huge pages; page faults would otherwise cost more than encoding.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    sdmm::run_command()
}
