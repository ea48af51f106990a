//! Jobs on residues that are too many for big integers. Freivalds' test checks them.

use rand::RngExt;
use serde_json::{Value, json};

use super::{Api, rng};

const PRIME: u32 = 1_073_741_789;

/// Two uploads. A's first row is zero, so that a share shows its masking and its point.
pub struct LargeProduct {
    a: Vec<u32>,
    b: Vec<u32>,
    request: Value,
}

impl LargeProduct {
    pub fn upload(api: &Api, [rows, inner, cols]: [usize; 3]) -> Self {
        let mut a = residues(1, rows * inner);
        a[..inner].fill(0);
        let b = residues(2, inner * cols);
        let upload = |entries: &[u32], rows: usize| {
            let mut file = Vec::new();
            let matrix = sdmm::Matrix::new(rows, entries.len() / rows, entries.to_vec()).unwrap();
            matrix.write(sdmm::Format::Npy, &mut file).unwrap();
            api.send("/v1/matrices", file).id(201)
        };
        let request = json!({"a_id": upload(&a, rows), "b_id": upload(&b, inner), "modulus": PRIME});
        Self { a, b, request }
    }

    /// Starts a job, on this partition if one is given.
    pub fn submit(&self, api: &Api, partition: Option<[usize; 3]>) -> String {
        let mut request = self.request.clone();
        if let Some([k, m, l]) = partition {
            request["partition"] = json!({"k": k, "m": m, "l": l});
        }
        api.submit(request)
    }

    /// Waits for the job, checks its product, and gives it.
    #[track_caller]
    pub fn check(&self, api: &Api, id: &str) -> Value {
        let job = api.wait(id);
        assert_eq!(job["status"], "succeeded", "{job}");
        let [rows, cols] = ["rows", "cols"].map(|side| job["result"][side].as_u64().unwrap() as usize);
        let file = api.get(&format!("/v1/jobs/{id}/download")).bytes;
        let entries = file[file.len() - 4 * rows * cols..].as_chunks().0;
        let product: Vec<_> = entries.iter().map(|&bytes| u32::from_le_bytes(bytes)).collect();
        let vector = residues(3, cols);
        assert!(times(&product, &vector) == times(&self.a, &times(&self.b, &vector)), "a wrong product");
        job
    }
}

fn residues(seed: u64, len: usize) -> Vec<u32> {
    let mut rng = rng(seed);
    (0..len).map(|_| rng.random_range(0..PRIME)).collect()
}

fn times(matrix: &[u32], vector: &[u32]) -> Vec<u32> {
    let dot =
        |row: &[u32]| row.iter().zip(vector).map(|(&x, &y)| u128::from(x) * u128::from(y)).sum::<u128>();
    matrix.chunks(vector.len()).map(|row| (dot(row) % u128::from(PRIME)) as u32).collect()
}
