//! What workers can see of the numbers.

use super::{random::*, *};

#[test]
fn what_workers_see_does_not_follow_the_data() {
    for spec in [Spec::default(), keeping(40), modulo(1 << 64), modulo(PRIME.into()), aes_field()] {
        let public = |dtype, bits| {
            let arithmetic = planned(&spec, dtype, 1000, bits).0;
            (arithmetic.shape(), arithmetic.product_bits(), arithmetic.native_prime())
        };
        // The entries of a text file decide between these three types.
        for dtype in [Dtype::I64, Dtype::U64, Dtype::Wide] {
            assert_eq!(public(dtype, 40), public(Dtype::I64, 1));
        }
    }
}

#[test]
fn what_workers_see_of_a_hosted_matrix_does_not_follow_its_data_or_its_height() {
    for spec in [Spec::default(), keeping(40), modulo(1 << 64), modulo(PRIME.into())] {
        let public = |dtype, bits, rows| {
            let hosting = HostedNumbers::new(&spec, &Summary { rows, cols: 1000, dtype, bits }).unwrap();
            (hosting.product_bits(), hosting.native_prime())
        };
        for dtype in [Dtype::I64, Dtype::U64, Dtype::Wide] {
            assert_eq!(public(dtype, 40, 1 << 20), public(Dtype::I64, 1, 1));
        }
    }
}

#[test]
fn a_public_operand_has_the_same_residues_whatever_the_hidden_one_holds() {
    let p = prime(PRIME).unwrap();
    for_each_seed(CASES, |rng, seed| {
        let public = Operand::BOTH[seed as usize % 2];
        let spec = [Spec::default(), keeping(9), at(Precision::Half), at(Precision::Double)]
            [seed as usize / 2 % 4]
            .clone();
        let spec =
            Spec { public: Some(public), transpose_a: rng.random(), transpose_b: rng.random(), ..spec };
        let shown = random_floats(rng, (3, 3));
        let mut residues = || {
            let entries =
                [(); 9].map(|()| f64::from(rng.random_range(0..2)) * 2f64.powi(rng.random_range(-60..60)));
            let hidden = doubles(3, &entries);
            let [a, b] = if public == Operand::A { [shown.clone(), hidden] } else { [hidden, shown.clone()] };
            let arithmetic = Arithmetic::new(&spec, &Summary::of(&a), &Summary::of(&b)).unwrap();
            let tile = arithmetic.prepare(a, Some(b), false).unwrap().tile(public, 0..3, 0..3, p);
            (arithmetic.product_bits(), tile.view().contiguous().unwrap().to_vec())
        };
        assert_eq!(residues(), residues(), "seed {seed}");
    });
}

#[test]
fn one_matrix_cannot_be_both_public_and_hidden() {
    for public in Operand::BOTH {
        let spec = Spec { public: Some(public), ..Spec::default() };
        let refusal = multiply_with(&mut StdRng::seed_from_u64(0), &spec, &doubles(1, &[2.0]), None).err();
        assert_eq!(refusal, Some(NumberError::PublicTwice));
    }
}

#[test]
fn a_scale_does_not_show_its_size() {
    assert_eq!(format!("{:?}", bytemuck::cast::<u32, Scale>(0x1003_8000)), "Scale");
}
