//! The flag that chooses among the kernels.

use crate::math::field;

#[derive(clap::Args)]
pub(super) struct KernelArgs {
    /// Use no instruction set that is faster than this one [default: the fastest that the machine has]
    #[arg(long, env = "SDMM_KERNEL", value_name = "NAME", value_parser = field::INSTRUCTION_SETS)]
    kernel: Option<String>,
}

impl KernelArgs {
    /// Call it before anything is multiplied.
    pub(super) fn apply(&self) {
        if let Some(name) = &self.kernel {
            field::limit_instruction_set(name);
        }
    }
}
