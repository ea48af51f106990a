//! Codes as words.

use super::*;

/// Modulo 13, with 1,2,1 and T = 1: f has the exponents 0, 1 and 2, and g has 1, 0 and 2.
const RECORD: [u32; 23] = [1, 13, 1, 2, 1, 1, 0, 0, 1, 1, 6, 0, 1, 2, 1, 0, 2, 2, 3, 4, 5, 6, 7];

#[test]
fn a_record_of_version_1_keeps_its_meaning() {
    let code = Code::from_words(&RECORD).unwrap();
    assert_eq!(
        (code.prime().get(), code.partition(), code.workers(), code.losses()),
        (13, cut(1, 2, 1), 6, 1)
    );
    assert_eq!([Side::Left, Side::Right].map(|side| code.generator(side, 2)), [[1, 4, 3], [4, 1, 3]]);
    assert_eq!(code.to_words(), RECORD);
    assert!(Arc::ptr_eq(&code, &Code::from_words(&RECORD).unwrap()));

    let public_a = Code::from_words(&[1, 13, 1, 1, 1, 1, 1, 2, 1, 0, 2, 0, 0, 1, 1, 12]).unwrap();
    assert_eq!(public_a.generator(Side::Left, 1), [1]);
    assert_eq!(public_a.generator(Side::Right, 1), [1, 12]);
}

#[test]
fn every_planned_code_comes_back_the_same() {
    let cases = partitions(3)
        .chain([cut(1, 30, 1)])
        .flat_map(|cut| [(cut, 0, 1), (cut, 1, 0), (cut, 2, 1), (cut, 3, 0)]);
    let mut families = Vec::new();
    for (partition, t, s) in cases {
        for public in [None, Some(Side::Left), Some(Side::Right)] {
            let planned = |family| plan(&Request { public, ..request(family, partition, t, s) }).ok();
            for plan in Scheme::Best.families().filter_map(planned) {
                let code = plan.codes().unwrap().remove(0);
                let read = Code::from_words(&code.to_words()).expect(&plan.explanation);
                assert_eq!((read.table(), read.privacy()), (code.table(), Privacy { t, public }));
                assert_eq!((read.prime(), read.points()), (code.prime(), code.points()));
                assert_eq!((read.hypernode(), read.losses()), (code.hypernode(), s));
                families.push(plan.scheme);
            }
        }
    }
    assert!(Scheme::Best.families().all(|family| families.contains(&family)));
}

#[test]
fn a_record_that_is_damaged_or_proves_less_than_it_says_is_refused() {
    let changed = |at: usize, word| {
        let mut words = RECORD;
        words[at] = word;
        Code::from_words(&words)
    };
    for (at, word, what) in [
        (0, 2, "an unknown version"),
        (1, 15, "no prime"),
        (5, 2, "a larger T"),
        (6, 1, "a public side"),
        (7, 3, "points that are no roots of unity"),
        (8, 0, "empty hypernodes"),
        (9, 2, "more losses"),
        (13, 1, "a mask on a block"),
        (17, 0, "the point zero"),
        (17, 3, "a point twice"),
        (17, 16, "a point twice, unreduced"),
    ] {
        assert!(changed(at, word).is_none(), "{what}");
    }
    assert!((0..RECORD.len()).all(|len| Code::from_words(&RECORD[..len]).is_none()));
    assert!(Code::from_words(&[&RECORD[..], &[8]].concat()).is_none());
    for at in 0..RECORD.len() {
        assert!(changed(at, u32::MAX).is_none());
        for word in (0..16).chain([4096, (1 << 24) - 1]) {
            assert!(changed(at, word).is_none_or(|code| code.to_words()[at] == word));
        }
    }
}
