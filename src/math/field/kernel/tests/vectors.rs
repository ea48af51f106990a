//! The vector types, and the choice among them.

use super::{
    super::{cpu::Choice, simd::Simd},
    plain::{Fault, Plain, PlainTiles},
    *,
};

/// The result of every operation on two vectors.
fn operations<S: Simd<LANES>, const LANES: usize>(
    simd: S,
    a: [u32; LANES],
    b: [u32; LANES],
) -> Vec<[u32; LANES]> {
    let x = simd.load(&a);
    let y = simd.load(&b);
    let binary = [
        S::add_words,
        S::sub_words,
        S::min_words,
        S::blend,
        S::add_pairs,
        S::sub_pairs,
        S::mul_unsigned,
        S::mul_signed,
    ];
    let mut results = binary.map(|operation| operation(simd, x, y)).to_vec();
    results.extend([simd.splat(a[0]), simd.splat_pair(simd.total(x)), simd.shift_down(x), simd.shift_up(x)]);
    let longer = [a, b].concat();
    results.extend((0..=LANES + 1).map(|len| simd.load_partial(&longer[..len])));
    // NEON holds a vector in two forms. `words` reads one, and `blend` the other.
    results
        .into_iter()
        .flat_map(|vector| [simd.words(vector), simd.words(simd.blend(vector, vector))])
        .collect()
}

fn assert_like_plain<S: Simd<LANES>, const LANES: usize>(simd: S) {
    let mut rng = ChaCha8Rng::seed_from_u64(1);
    let extremes = [0, 1, i32::MAX as u32, 1 << 31, u32::MAX];
    let mut word = |_| extremes.get(rng.random_range(0..10)).copied().unwrap_or_else(|| rng.random());
    for _ in 0..200 {
        let a = std::array::from_fn(&mut word);
        let b = std::array::from_fn(&mut word);
        assert_eq!(operations(simd, a, b), operations(Plain(None), a, b));
    }
}

#[cfg(target_arch = "x86_64")]
#[test]
fn each_instruction_set_of_this_machine_acts_as_plain_vectors_do_and_the_widest_is_used() {
    let mut widest = None;
    for cpu in Cpu::vector_sets_from(INSTRUCTION_SETS[0]) {
        match cpu {
            Cpu::Avx2(Vectorised(simd)) => assert_like_plain(simd),
            Cpu::Avx512(Vectorised(simd)) | Cpu::Amx(Vectorised(simd), _) => assert_like_plain(simd),
            _ => unreachable!(),
        }
        widest.get_or_insert(cpu.name());
    }
    let expected = match (is_x86_feature_detected!("avx512vl"), is_x86_feature_detected!("avx2")) {
        (true, _) if has_amx() => "amx",
        (true, _) => "avx512",
        (false, true) => "avx2",
        (false, false) => "portable",
    };
    assert_eq!((widest.unwrap_or("portable"), instruction_set()), (expected, expected));
    assert!(Cpu::vector_sets_from("avx2").iter().all(|cpu| cpu.name() == "avx2"));
    assert!(Cpu::vector_sets_from("neon").is_empty());
    assert!(rejected_instruction_sets().is_empty());
}

#[cfg(target_arch = "aarch64")]
#[test]
fn neon_acts_as_plain_vectors_do_and_is_used() {
    let [Cpu::Neon(Vectorised(simd))] = Cpu::vector_sets_from(INSTRUCTION_SETS[0])[..] else {
        panic!("NEON is not the one vector set of this machine");
    };
    assert_like_plain(simd);
    assert_eq!((instruction_set(), rejected_instruction_sets()), ("neon", &[][..]));
    assert!(Cpu::vector_sets_from("portable").is_empty());
}

/// As the operating system tells it.
#[cfg(target_arch = "x86_64")]
fn has_amx() -> bool {
    std::fs::read_to_string("/proc/cpuinfo").is_ok_and(|text| text.contains(" amx_int8"))
}

#[test]
fn a_matrix_unit_with_a_wrong_sum_gives_way_to_the_next() {
    let faulty = Cpu::Simulated(&portable::Portable, Some(&PlainTiles { is_faulty: true }));
    let choice = Choice::among(vec![faulty, BYTE_TILES]);
    assert_eq!((choice.cpu.name(), choice.rejected.len()), ("simulated", 1));
}

#[test]
fn a_kernel_with_any_wrong_operation_gives_way_to_the_next() {
    use Fault::*;
    for fault in [SplatPair, LoadPartial, Words, Pairs, Shift, MulUnsigned, MulSigned, Total] {
        let faulty = Cpu::Simulated(Box::leak(Box::new(Vectorised::<_, 8, 16>(Plain(Some(fault))))), None);
        let choice = Choice::among(vec![faulty]);
        assert_eq!((choice.cpu.name(), choice.rejected), ("portable", vec!["simulated"]), "{fault:?}");
        if fault == Total {
            let choice = Choice::among(vec![faulty, SIXTEEN_LANES]);
            assert_eq!((choice.cpu.name(), choice.rejected.len()), ("simulated", 1));
        }
    }
}
