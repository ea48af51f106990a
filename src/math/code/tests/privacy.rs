//! What workers see.

use super::*;

/// Each view that `coalition` can have of one side, once for each value of that side's masks.
fn views(code: &Arc<Code>, side: Side, entries: [u32; 2], coalition: &[usize]) -> Vec<Vec<u32>> {
    let (p, t) = (code.prime().get(), code.table().r.len() as u32);
    let view = |value: u32| {
        let (rows, cols) = if side == Side::Left { (1, 2) } else { (2, 1) };
        let masked =
            Masked::with_masks(Arc::clone(code), side, Mat::new(entries.to_vec(), rows, cols), |masks| {
                assert_eq!(masks.len(), t as usize);
                masks.iter_mut().zip(0..).for_each(|(mask, digit)| *mask = value / p.pow(digit) % p);
            });
        coalition.iter().flat_map(|&point| value_at(&masked, point)).collect()
    };
    let mut views: Vec<_> = (0..p.pow(t)).map(view).collect();
    views.sort();
    views
}

/// The two sides have independent masks, so each is enumerated alone.
#[test]
fn over_every_mask_t_workers_see_the_same_and_one_more_do_not() {
    use Scheme::*;
    for (family, t, p) in
        [(Mp, 1, 7), (Mp, 2, 11), (Ggasp, 2, 11), (Dft, 2, 7), (Rou, 2, 7), (Bgk, 1, 11), (Dog, 2, 11)]
    {
        let demand = Some(Demand { bits: 30, native: Some(p) });
        let plan = plan(&Request { demand, ..request(family, cut(1, 2, 1), t, 0) }).unwrap();
        let code = &plan.codes().unwrap()[0];
        assert_eq!(code.prime().get(), p, "{family}");
        for side in [Side::Left, Side::Right] {
            let cannot_tell = |coalition: &Vec<usize>| {
                let zero = views(code, side, [0, 0], coalition);
                [[1, 0], [0, 1], [3, 5]].iter().all(|&entries| views(code, side, entries, coalition) == zero)
            };
            assert!(subsets(plan.workers, t).iter().all(cannot_tell), "{family}");
            assert!(!subsets(plan.workers, t + 1).iter().any(cannot_tell), "{family}");
        }
    }
}

#[test]
fn masks_are_fresh_and_cover_the_padding() {
    let code = planned(Scheme::Mp, cut(2, 2, 2), 1, 0).codes().unwrap().remove(0);
    let zeros = Mat::new(vec![0; 9], 3, 3);
    let mut words = Vec::new();
    for _ in 0..2 {
        let masking = Masking::fresh(&code, zeros.clone(), zeros.clone());
        words.extend([Side::Left, Side::Right].iter().flat_map(|&side| share(&masking, 0, side)));
        assert_eq!(Masking::mask_bytes(masking.share_shape(), 1), 32);
        assert_eq!(
            format!("{:?}", masking.right),
            "Masked(Mat(3 × 3) under Code(2,2,2 with T = 1 on 14 workers))"
        );
    }
    words.push(0);
    words.sort_unstable();
    words.dedup();
    assert_eq!(words.len(), 17);
}
