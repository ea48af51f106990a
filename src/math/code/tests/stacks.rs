//! Several segments under one masking of B, and the transposed product from the same shares.

use super::*;

const HEIGHTS: [usize; 3] = [7, 1, 4];
const WIDTH: usize = 3;

fn random(p: Modulus, rows: usize, cols: usize, rng: &mut ChaCha8Rng) -> Mat {
    Mat::new((0..rows * cols).map(|_| rng.random_range(0..p.get())).collect(), rows, cols)
}

fn transposable(k: usize, t: usize, s: usize, public: Option<Side>) -> Plan {
    plan(&Request { transposable: true, public, ..request(Scheme::Auto, cut(k, 1, 1), t, s) }).unwrap()
}

/// Has two replicas of each domain answer for their segments, and checks the product and each test of it.
fn check_stack(code: &Arc<Code>, transposed: Option<Arc<Code>>, rng: &mut ChaCha8Rng) {
    let (p, rows) = (code.prime(), HEIGHTS.iter().sum());
    let a = random(p, rows, WIDTH, rng);
    let (mut segments, mut sketches, mut top) = (Vec::new(), Vec::new(), 0);
    for height in HEIGHTS {
        let masked =
            Masked::from_seed(code.clone(), a.window(top..top + height, 0..WIDTH), &Seed::random(), 0);
        sketches.push(match &transposed {
            Some(own) => Sketch::from_transposed_words(
                own.clone(),
                height,
                WIDTH,
                &Sketch::draw_transposed(&masked, sketches.first()),
            ),
            None => Sketch::from_words(code.clone(), height, WIDTH, &Sketch::draw(&masked)),
        });
        segments.push(masked);
        top += height;
    }
    let b = random(p, if transposed.is_some() { rows } else { WIDTH }, 2, rng);
    let turned = a.view().transposed();
    let expected =
        multiply(p, if transposed.is_some() { View::new(&turned, WIDTH, rows) } else { a.view() }, b.view());

    let parts = [(vec![1], 0), (vec![0, 2], 1)]
        .map(|(segments, replica)| StackPart { segments, replicas: vec![replica] });
    let recipient = |point: usize| Recipient {
        domain: point.to_string().into(),
        replicas: vec![(); 2],
        point: Some(point),
        parts: parts.to_vec(),
    };
    let sketch = Arc::new(Sketch::join(&Vec::from_iter(&sketches)).unwrap());
    let (masking, mut assigner) =
        Masking::with_hosted(sketch, b).assign_to((0..code.workers()).map(recipient).collect());
    let mut answers = Vec::new();
    for point in 0..code.workers() {
        let (assignment, mut answer) = (assigner.assign(point).unwrap(), Vec::new());
        for part in 0..2 {
            let request = assignment.request_part(part, part);
            let Shape { inner, cols, .. } = request.shape();
            let mut right = vec![0; inner * cols];
            let (first, rest) = right.split_at_mut(inner / 2 * cols);
            request
                .write(Side::Right, 0..inner / 2, first)
                .and(request.write(Side::Right, inner / 2..inner, rest))
                .unwrap();
            let mut stack =
                Vec::from_iter(request.segments().iter().flat_map(|&own| value_at(&segments[own], point)));
            if request.is_transposed() {
                stack = View::new(&stack, inner, WIDTH).transposed();
            }
            let product =
                multiply(p, View::new(&stack, request.answer_rows(), inner), View::new(&right, inner, cols));
            assignment.add_answer(part, &product, &mut answer);
        }
        answers.push(answer);
    }

    let mut decoder = Decoder::new(masking.code().clone());
    assert!((code.losses()..code.workers()).any(|point| decoder.add(point)));
    let all = Vec::from_iter(answers.iter().map(|answer| Some(&answer[..])));
    assert!(
        masking.verified_product(&decoder.weights().unwrap(), &all).is_ok_and(|product| product == expected),
        "{code:?}"
    );
    let changed = |words: &[u32], at: usize| {
        Vec::from_iter(words.iter().enumerate().map(|(own, &x)| p.add(x, (own == at).into())))
    };
    assert!((0..expected.len()).all(|at| !masking.verify(&changed(&expected, at))));
    for (point, answer) in answers.iter().enumerate() {
        assert!(
            masking.is_right(point, answer)
                && (0..answer.len()).all(|at| !masking.is_right(point, &changed(answer, at)))
        );
    }
}

#[test]
fn a_stack_gives_the_product_and_passes_no_single_change() {
    let mut rng = seeded(3);
    for partition in partitions(3) {
        check_stack(&planned(Scheme::Best, partition, 1, 1).codes().unwrap()[0], None, &mut rng);
    }
}

#[test]
fn the_same_shares_give_both_products() {
    let mut rng = seeded(4);
    for (k, t, s) in (1..=5).flat_map(|k| (0..=3).flat_map(move |t| (0..=2).map(move |s| (k, t, s)))) {
        let public = [None, None, Some(Side::Left), Some(Side::Right)][(k + t + s) % 4];
        let plan = transposable(k, t, s, public);
        assert_eq!(plan.workers, 2 * k + if public.is_some() { t } else { 2 * t } - 1 + s);
        let code = plan.codes().unwrap().remove(0);
        check_stack(&code, None, &mut rng);
        check_stack(&code, Some(Arc::new(code.for_transpose().unwrap())), &mut rng);
    }
}

#[test]
fn any_t_points_of_a_transposed_query_have_independent_masks() {
    for (k, t) in [(1, 2), (2, 1), (3, 2), (4, 3)] {
        let code = transposable(k, t, 1, None).codes().unwrap()[0].for_transpose().unwrap();
        let masks = |&point: &usize| code.generator(Side::Right, point)[k..].to_vec();
        let is_hidden_from =
            |set: &Vec<usize>| determinant_of(code.prime(), set.iter().map(masks).collect()) != 0;
        assert!(subsets(code.workers(), t).iter().all(is_hidden_from));
    }
}

#[test]
fn segments_with_other_secret_vectors_do_not_join() {
    let code = transposable(1, 1, 0, None).codes().unwrap().remove(0);
    let sketch = || {
        let masked = Masked::from_seed(code.clone(), Mat::new(vec![1, 2], 1, 2), &Seed::random(), 0);
        Sketch::from_transposed_words(
            Arc::new(code.for_transpose().unwrap()),
            1,
            2,
            &Sketch::draw_transposed(&masked, None),
        )
    };
    assert!(Sketch::join(&[&sketch(), &sketch()]).is_none());
}

#[test]
fn a_partition_or_family_that_cannot_serve_both_products_is_refused() {
    for (scheme, partition) in
        [(Scheme::Auto, cut(1, 2, 1)), (Scheme::Auto, cut(2, 1, 2)), (Scheme::Thin, cut(3, 1, 1))]
    {
        let refusal = plan(&Request { transposable: true, ..request(scheme, partition, 1, 0) }).unwrap_err();
        assert!(refusal.to_string().contains("transposable"), "{refusal}");
    }
}

#[test]
fn thin_codes_decode_on_their_count_of_workers() {
    let mut rng = seeded(5);
    for (k, m, t) in (1..=5).flat_map(|k| (1..=5).flat_map(move |m| (1..=4).map(move |t| (k, m, t)))) {
        let plan = planned(Scheme::Thin, if t % 2 == 0 { cut(k, m, 1) } else { cut(1, m, k) }, t, 0);
        assert_eq!(plan.workers, k * m + k + 2 * t - 1);
        let job = Job::new(&plan.codes().unwrap()[0], Shape { rows: 6, inner: 7, cols: 6 }, &mut rng);
        assert_eq!(job.decode(&Vec::from_iter(0..plan.workers)).unwrap().1, job.product);
    }
    assert_eq!(planned(Scheme::Searched, cut(2, 2, 1), 2, 0).workers, 9);
}

#[test]
fn a_hosted_plan_points_to_best_where_that_saves_much() {
    let explanation = |pool| {
        let shape = Some(Shape { rows: 16384, inner: 16384, cols: 1 });
        plan(&Request { hosted: true, pool: Some(pool), shape, ..Request::default() }).unwrap().explanation
    };
    assert!(explanation(8).contains("less to do"), "{}", explanation(8));
    assert!(!explanation(3).contains("less to do"));
}
