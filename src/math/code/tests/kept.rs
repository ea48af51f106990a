//! An A that the workers keep: its masks follow from a seed, and its products are verified without it.

use super::*;

fn random(p: Modulus, rows: usize, cols: usize, rng: &mut ChaCha8Rng) -> Mat {
    Mat::new((0..rows * cols).map(|_| rng.random_range(0..p.get())).collect(), rows, cols)
}

#[test]
fn a_sketch_accepts_the_truth_and_no_single_change() {
    let mut rng = seeded(9);
    for (partition, rows) in partitions(3).flat_map(|partition| [1, 2, 7].map(|rows| (partition, rows))) {
        let code = planned(Scheme::Auto, partition, 2, 1).codes().unwrap().remove(0);
        let p = code.prime();
        let (a, b) = (random(p, rows, 5, &mut rng), random(p, 5, 4, &mut rng));
        let kept = Masked::from_seed(code.clone(), a.clone(), &Seed::random(), 0);
        let words = Sketch::draw(&kept);
        assert_eq!(words.len(), Sketch::words(&code, rows, 5));
        let masking =
            Masking::with_hosted(Arc::new(Sketch::from_words(code.clone(), rows, 5, &words)), b.clone());

        let with_each_change = |right: Vec<u32>, accepts: &dyn Fn(&[u32]) -> bool| {
            assert!(accepts(&right), "{partition}");
            for at in 0..right.len() {
                let mut wrong = right.clone();
                wrong[at] = p.add(wrong[at], 1);
                assert!(!accepts(&wrong), "{partition}");
            }
        };
        with_each_change(multiply(p, a.view(), b.view()), &|product| masking.verify(product));
        let Shape { rows, inner, cols } = masking.share_shape();
        for point in [0, code.workers() - 1] {
            let (left, right) = (value_at(&kept, point), share(&masking, point, Side::Right));
            let answer = multiply(p, View::new(&left, rows, inner), View::new(&right, inner, cols));
            with_each_change(answer, &|answer| masking.is_right(point, answer));
        }
    }
}

#[test]
fn a_sketch_has_vectors_for_a_million_attempts() {
    assert_eq!([2, 65537, 1073741789].map(|p| Sketch::vectors(modulus(p))), [81, 5, 3]);
}

/// The key stream of an all-zero key is that of RFC 8439, appendix A.1, test vectors 1 and 2.
#[test]
fn a_seeds_masks_are_chacha20s_words_scaled_to_the_prime() {
    let code = planned(Scheme::Auto, cut(1, 1, 1), 1, 0).codes().unwrap().remove(0);
    let masks = |stream| {
        let seed = Seed::from_words([0; Seed::WORDS]);
        Masked::from_seed(code.clone(), Mat::new(vec![0; 17], 1, 17), &seed, stream).masks.clone()
    };
    let scaled = |word: u64| ((word * u64::from(code.prime().get())) >> 32) as u32;
    assert_eq!([masks(0)[0], masks(0)[1], masks(0)[16]], [0xade0_b876, 0x903d_f1a0, 0xbee7_079f].map(scaled));
    assert!(masks(1).iter().all(|word| !masks(0).contains(word)));
}
