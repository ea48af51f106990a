//! Tiles of bytes, in Intel's AMX. Its intrinsics are not stable, so this is assembly.

#![allow(unsafe_code)]

use std::arch::{asm, x86_64::__cpuid_count};

use super::bytewise::{ByteTile, ByteTiles, TILE_SIDE};

/// Proof that this machine has AMX for bytes, and that Linux lets this process use it.
#[derive(Clone, Copy, Debug)]
pub(super) struct Amx(());

/// Palette 1, with eight tiles of 16 rows of 64 bytes.
static CONFIGURATION: [u8; 64] = {
    let mut bytes = [0; 64];
    bytes[0] = 1;
    let mut tile = 0;
    while tile < 8 {
        bytes[16 + 2 * tile] = 4 * TILE_SIDE as u8;
        bytes[48 + tile] = TILE_SIDE as u8;
        tile += 1;
    }
    bytes
};

impl Amx {
    /// Call it only where AVX-512 was detected, which shows that CPUID has leaf 7.
    pub(super) fn detect() -> Option<&'static Self> {
        const TILE_AND_INT8: u32 = 0b11 << 24;
        (__cpuid_count(7, 0).edx & TILE_AND_INT8 == TILE_AND_INT8 && is_permitted()).then_some(&Self(()))
    }
}

/// Asks for leave to use the tile registers, for all threads. A kernel that cannot save them refuses.
fn is_permitted() -> bool {
    const ARCH_PRCTL: i64 = 158;
    const REQUEST_PERMISSION: u64 = 0x1023;
    const TILE_DATA: u64 = 18;
    let status: i64;
    // SAFETY: this system call takes two numbers, and touches no memory of the process.
    unsafe {
        asm!(
            "syscall",
            inout("rax") ARCH_PRCTL => status, in("rdi") REQUEST_PERMISSION, in("rsi") TILE_DATA,
            out("rcx") _, out("r11") _,
            options(nostack),
        );
    }
    status == 0
}

impl ByteTiles for Amx {
    fn multiply(
        &self,
        left: &[[ByteTile; 2]],
        right: &[[ByteTile; 2]],
        sums: &mut [[ByteTile; 2]; 2],
        ahead: [*const u32; 2],
    ) {
        assert!(!left.is_empty() && left.len() == right.len());
        // SAFETY: `self` exists only where AMX was detected and permitted, and the block sets the tiles'
        // sizes itself. It reads `left` and `right`, which are equally long and not empty, and writes
        // `sums`. A prefetch never faults.
        unsafe {
            asm!(
                "ldtilecfg [{configuration}]", // This also clears the tiles.
                "2:",
                "tileloadd tmm4, [{left} + {stride}]",
                "tileloaddt1 tmm6, [{right} + {stride}]",
                "tdpbuud tmm0, tmm4, tmm6",
                "tileloaddt1 tmm7, [{right} + {stride} + 1024]",
                "tdpbuud tmm1, tmm4, tmm7",
                "tileloadd tmm5, [{left} + {stride} + 1024]",
                "tdpbuud tmm2, tmm5, tmm6",
                "tdpbuud tmm3, tmm5, tmm7",
                "prefetcht1 [{first}]",
                "prefetcht1 [{second}]",
                "add {first}, 64",
                "add {second}, 64",
                "add {left}, 2048",
                "add {right}, 2048",
                "dec {steps}",
                "jnz 2b",
                "tilestored [{sums} + {stride}], tmm0",
                "tilestored [{sums} + {stride} + 1024], tmm1",
                "tilestored [{sums} + {stride} + 2048], tmm2",
                "tilestored [{sums} + {stride} + 3072], tmm3",
                configuration = in(reg) CONFIGURATION.as_ptr(),
                left = inout(reg) left.as_ptr() => _,
                right = inout(reg) right.as_ptr() => _,
                steps = inout(reg) left.len() => _,
                first = inout(reg) ahead[0] => _,
                second = inout(reg) ahead[1] => _,
                sums = in(reg) sums.as_mut_ptr(),
                stride = in(reg) 4 * TILE_SIDE,
                out("tmm0") _, out("tmm1") _, out("tmm2") _, out("tmm3") _,
                out("tmm4") _, out("tmm5") _, out("tmm6") _, out("tmm7") _,
                options(nostack),
            );
        }
    }

    fn release(&self) {
        // SAFETY: `self` exists only where AMX was detected. It changes the tiles alone.
        unsafe {
            asm!(
                "tilerelease",
                out("tmm0") _, out("tmm1") _, out("tmm2") _, out("tmm3") _,
                out("tmm4") _, out("tmm5") _, out("tmm6") _, out("tmm7") _,
                options(nostack, nomem),
            );
        }
    }
}
